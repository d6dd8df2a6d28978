/** The commands that take a schema back over one change. */

import type { Document } from 'mongodb';
import type { Change } from '../../../../shared/catalog/tables/blueprints.js';
import type { BackStep } from '../../../blueprints/stepwise/engine.js';
import { outlineOf } from '../language/outline.js';
import { print, readCommands } from '../language/script.js';
import { runSteps } from './apply/apply.js';
import type { OwnerSession } from './apply/session.js';
import { type Collection, commandsFor, DEFAULT_OPTIONS, readCollections, type Shape, same } from './shape.js';

/** By option, what takes it away. */
const UNSET: Document = { ...DEFAULT_OPTIONS, expireAfterSeconds: 'off', max: 0, pipeline: [] };
/** Where `collMod` has another name for an option than `create`. */
const AS_MODIFIED: Record<string, string> = { size: 'cappedSize', max: 'cappedMax' };

export function whyIrreversible({ statement }: Change): string | undefined {
  const [command = {}] = readCommands(statement);
  if ('convertToCapped' in command) return 'a capped collection cannot be made a plain one again';
  return command.timeseries && 'collMod' in command
    ? 'the buckets of a time series cannot be made smaller again'
    : undefined;
}

export async function undoChange(session: OwnerSession, change: Change, before: Shape): Promise<BackStep[]> {
  const [command = {}] = readCommands(change.statement);
  const { name, collection } = outlineOf(command);
  const [now] = await readCollections(session.db, [collection]);
  const goal = before.collections.find((each) => each.name === collection);
  const steps =
    name === 'renameCollection' ? [step({ renameCollection: command.to, to: collection })] : stepsBetween(now, goal);
  await runSteps(session, { steps, from: 0 });
  return steps;
}

function step(command: Document): BackStep {
  return { sql: print(command), kind: 'schema', settings: {} };
}

function stepsBetween(now: Collection | undefined, goal: Collection | undefined): BackStep[] {
  if (!now) return goal ? commandsFor(goal).map(step) : [];
  const { name } = now;
  if (!goal) {
    const guard = { sql: print({ find: name, limit: 1 }), loss: `collection ${name} has documents` };
    return [{ ...step({ drop: name }), guards: now.type === 'view' ? [] : [guard] }];
  }
  const lacking = (from: Collection, other: Collection): Document[] =>
    from.indexes.filter((index) => !other.indexes.some((each) => same(each, index)));
  const options = Object.keys({ ...now.options, ...goal.options })
    // A view is given its source and its pipeline together.
    .filter((option) => /^(viewOn|pipeline)$/.test(option) || !same(now.options[option], goal.options[option]))
    .map((option) => [AS_MODIFIED[option] ?? option, goal.options[option] ?? UNSET[option]]);
  return [
    ...lacking(now, goal).map((index) => ({ dropIndexes: name, index: index.name })),
    ...(options.length > 0 ? [{ collMod: name, ...Object.fromEntries(options) }] : []),
    ...lacking(goal, now).map((index) => ({ createIndexes: name, indexes: [index] })),
  ].map(step);
}
