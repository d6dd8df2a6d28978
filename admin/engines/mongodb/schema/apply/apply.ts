import type { Document } from 'mongodb';
import type { SchemaObject, Step } from '../../../../../shared/catalog/tables/blueprints.js';
import { CODE } from '../../../../../shared/engines/mongodb/errors.js';
import type { BackStep, Run } from '../../../../blueprints/stepwise/engine.js';
import { outlineOf, partsOf } from '../../language/outline.js';
import { readCommands } from '../../language/script.js';
import { type Collection, fingerprint, listCollections } from '../shape.js';
import { dropIfEmpty } from './drop-if-empty.js';
import type { OwnerSession } from './session.js';
import { blame, isRejection, Rejection } from './step-failure.js';
import { write } from './writes.js';

/** These take as long as the collection is large. */
const READS_ALL = /^(createIndexes|convertToCapped)$/;

/** Only with `guarded` does a guard keep a collection that has documents from being dropped. */
export async function runSteps(session: OwnerSession, run: Run & { guarded?: boolean }): Promise<void> {
  const { steps, from, within, journal } = run;
  if (from >= steps.length) await journal?.(steps.length);
  for (const [at, step] of steps.entries()) {
    if (at < from) continue;
    if (step.kind === 'schema') await changeSchema(session, step, at, run).catch(blame(step));
    else await writeData(session, step, at, journal, at === from ? within : undefined).catch(blame(step));
  }
}

export function objectsOf(command: Document): SchemaObject[] {
  const names = [outlineOf(command).collection, ...('renameCollection' in command ? [command.to] : [])];
  return names.map((identity) => ({ type: 'collection', identity }));
}

async function changeSchema(
  session: OwnerSession,
  step: BackStep,
  at: number,
  { journal, guarded }: Run & { guarded?: boolean },
): Promise<void> {
  const [guard] = (guarded && step.guards) || [];
  const [command = {}] = readCommands(step.sql);
  const { name, collection } = outlineOf(command);
  if (name === 'createIndexes') await requireCollection(session, collection);
  const objects = objectsOf(command);
  const doubt = journal && { objects, fingerprint: await fingerprint(session.db, objects) };
  await journal?.(at, { doubt });
  const maxTimeMS = READS_ALL.test(name) || command.index?.unique ? 0 : session.lockTimeoutMs;
  try {
    await (guard ? dropIfEmpty(session, collection, guard) : session.send({ ...command, maxTimeMS }));
  } catch (error) {
    // Its time may have run out after it had taken effect.
    if (doubt && isRejection(error))
      await journal(at + Number((await fingerprint(session.db, objects)) !== doubt.fingerprint));
    throw error;
  }
  await journal?.(at + 1);
}

/** `within` is the index of the command that is next, and how far that had come. */
async function writeData(
  session: OwnerSession,
  step: Step,
  at: number,
  journal: Run['journal'],
  within = '[0]',
): Promise<void> {
  const commands = readCommands(step.sql).flatMap(partsOf);
  const [first, begun] = JSON.parse(within);
  for (const [part, command] of commands.entries()) {
    if (part < first) continue;
    const save = async (next: number, reached?: string): Promise<void> => {
      if (next === commands.length) return journal?.(at + 1);
      return journal?.(at, { within: next > 0 || reached ? JSON.stringify([next, reached]) : undefined });
    };
    await write(session, command, await requireCollection(session, outlineOf(command).collection), {
      reached: (part === first && begun) || undefined,
      save: (reached) => save(part, reached),
      finish: () => save(part + 1),
    });
  }
}

/** The server would make it, and the database would then differ from its version. */
async function requireCollection({ db }: OwnerSession, name: string): Promise<Collection> {
  const [found] = await listCollections(db, [name]);
  if (found) return found;
  throw new Rejection(CODE.NamespaceNotFound, `there is no collection ${name}; create it first`);
}
