/** Tells what a recorded command is to a blueprint: schema changes, data steps, or nothing. */

import type { Document } from 'mongodb';
import type { ChangeFacts, SchemaObject } from '../../../../../shared/catalog/tables/blueprints.js';
import type { CommandContext } from '../../../../../shared/engines/mongodb/capture.js';
import type { CapturedChange } from '../../../../blueprints/migrations.js';
import { outlineOf, partsOf, portable } from '../../language/outline.js';
import { print } from '../../language/script.js';
import { objectsOf } from '../apply/apply.js';
import { commandsOf } from './recorded.js';

export interface Recorded {
  statement: string;
  context: CommandContext;
}

export type Classified = Omit<CapturedChange, 'position'>;

/** The workspace's collections and views, as of the last change that was classified. */
export type Known = Map<string, 'collection' | 'view'>;

/** `existing` are the collections that the workspace has now. In the order of their commits; it keeps `known` up to date. */
export function classify(recorded: Recorded[], database: string, known: Known, existing: Set<string>): Classified[] {
  const changes: Classified[] = [];
  const changeSchema = (command: Document): void => {
    const facts = learn(known, command);
    if (facts) changes.push({ statement: print(command), settings: {}, kind: 'schema', state: 'queued', facts });
  };
  const commands = recorded.flatMap(({ statement, context }) =>
    commandsOf(statement, context).map(({ command, ran }) => ({ command: portable(command, database), ran, context })),
  );
  const madeByName = new Set(commands.map(({ command }) => command.create));
  for (const { command, ran, context } of commands) {
    const { name, kind, collection, stage } = outlineOf(command);
    // The server makes a collection that an index or a document is meant for.
    const upserts = command.upsert || command.updates?.some(({ upsert }: Document) => upsert);
    const mayCreate = name === 'createIndexes' || name === 'insert' || upserts || stage || context.cut;
    const isSure = ran && stage !== '$merge' && !context.unconfirmed && (!context.cut || name === 'insert');
    if (mayCreate && (isSure || (existing.has(collection) && !madeByName.has(collection)))) {
      changeSchema({ create: collection, timeseries: stage && command.pipeline.at(-1).$out?.timeseries });
    }
    if (!ran) continue;
    if (kind === 'schema') partsOf(command).forEach(changeSchema);
    else {
      const facts: ChangeFacts = {
        tables: [collection],
        plainInsert: name === 'insert' || undefined,
        deletes: name === 'delete' || undefined,
        incomplete: context.cut || undefined,
        doubt: context.unconfirmed ? 'unconfirmed' : undefined,
      };
      changes.push({ statement: print(command), settings: {}, kind: 'data', state: 'undecided', facts });
    }
  }
  return changes;
}

/** Undefined for a command that changes nothing. */
export function learn(known: Known, command: Document): ChangeFacts | undefined {
  const { name, collection } = outlineOf(command);
  const found = (identity: string): SchemaObject[] => {
    const type = known.get(identity);
    return type ? [{ type, identity }] : [];
  };
  const touched = objectsOf(command);
  if (name === 'create') {
    if (known.has(collection)) return undefined;
    known.set(collection, command.viewOn === undefined ? 'collection' : 'view');
  } else if (name === 'drop' || name === 'renameCollection') {
    const dropped = found(name === 'drop' ? collection : command.to);
    if (!known.delete(collection)) return undefined;
    if (name === 'renameCollection') known.set(command.to, 'collection');
    return { touched, dropped };
  }
  return command.dryRun ? undefined : { touched };
}
