/** What a command does, as far as its text tells. */

import type { Document } from 'bson';
import { HOW_SENT } from '../../../../shared/engines/mongodb/capture.js';
import { COMMANDS } from '../../../../shared/engines/mongodb/commands.js';
import { isDocument } from './values.js';

const SPELLINGS: Record<string, string> = { findandmodify: 'findAndModify', deleteIndexes: 'dropIndexes' };
/** The field of each write that lists its statements. */
export const LISTS: Record<string, string> = { insert: 'documents', update: 'updates', delete: 'deletes' };
const NAMES_COLLECTION = /^(from|coll|into|viewOn|\$out|\$merge|\$unionWith)$/;

export interface Outline {
  name: string;
  /** Undefined unless it can be a step. */
  kind?: 'schema' | 'data';
  /** The one that it makes, changes or writes to. */
  collection: string;
  /** Of a pipeline that writes. */
  stage?: '$out' | '$merge';
}

export function outlineOf(command: Document): Outline {
  const [given = '', subject] = Object.entries(command)[0] ?? [];
  const name = SPELLINGS[given] ?? given;
  const last = name === 'aggregate' && Array.isArray(command.pipeline) && !command.explain && command.pipeline.at(-1);
  const stage = (['$out', '$merge'] as const).find((each) => isDocument(last) && each in last);
  if (stage) {
    const into = last[stage]?.into ?? last[stage];
    return { name, kind: 'data', collection: String(into?.coll ?? into), stage };
  }
  const { need, names } = COMMANDS.get(name) ?? {};
  const kind = need === 'ddl' && name !== 'validate' ? 'schema' : need === 'write' && names ? 'data' : undefined;
  return { name, kind, collection: String(subject) };
}

/** Each collection that it reads, writes or changes. */
export function collectionsIn(command: Document): string[] {
  const within = (value: unknown, key = ''): string[] => {
    if (typeof value === 'string') return NAMES_COLLECTION.test(key) ? [value] : [];
    return Array.isArray(value) || isDocument(value)
      ? Object.entries(value).flatMap(([name, each]) => within(each, name))
      : [];
  };
  const named = [Object.values(command)[0], command.to, command.viewOn].filter((name) => typeof name === 'string');
  return [...named, ...within(command.pipeline)];
}

/** Without the name of its database, and without what only says how to send it. */
export function portable(command: Document, database: string): Document {
  const bare = (namespace: unknown): unknown =>
    typeof namespace === 'string' && namespace.startsWith(`${database}.`)
      ? namespace.slice(database.length + 1)
      : namespace;
  const kept = forAnyBuild(Object.fromEntries(Object.entries(command).filter(([name]) => !HOW_SENT.test(name))));
  if (Array.isArray(kept.indexes)) kept.indexes = kept.indexes.map(forAnyBuild);
  if ('renameCollection' in kept) return { ...kept, renameCollection: bare(kept.renameCollection), to: bare(kept.to) };
  return withTarget(kept, ({ db, ...target }) => (db === database ? target : { db, ...target }));
}

/** Of a collection's options or an index. Each build of the server has its own version of collations, and refuses others. */
export function forAnyBuild(definition: Document): Document {
  if (!definition?.collation?.version) return definition;
  const { version: _, ...collation } = definition.collation;
  return { ...definition, collation };
}

/** As a server takes it. `on` is the database to send it to. */
export function addressed(command: Document, database: string): { on: string; command: Document } {
  const { renameCollection: from, to } = command;
  if (from === undefined)
    return { on: database, command: withTarget(command, (target) => ({ db: database, ...target })) };
  return { on: 'admin', command: { ...command, renameCollection: `${database}.${from}`, to: `${database}.${to}` } };
}

/** Changes the `{db, coll}` that a pipeline writes to, if it has one. */
function withTarget(command: Document, change: (target: Document) => Document): Document {
  const { stage } = outlineOf(command);
  if (!stage) return command;
  const given = command.pipeline.at(-1)[stage];
  const target = stage === '$out' ? given : given?.into;
  if (!isDocument(target)) return command;
  const last = { [stage]: stage === '$out' ? change(target) : { ...given, into: change(target) } };
  return { ...command, pipeline: command.pipeline.with(-1, last) };
}

/** One command for each of its indexes, updates or deletes. */
export function partsOf(command: Document): Document[] {
  const { name } = outlineOf(command);
  const field = name === 'createIndexes' ? 'indexes' : name !== 'insert' && LISTS[name];
  if (!field || !Array.isArray(command[field])) return [command];
  const { ordered: _, ...rest } = command;
  return command[field].map((each: unknown) => ({ ...rest, [field]: [each] }));
}

/** Of a command from `partsOf`: its update or delete, if that may change any number of documents. */
export function wideStatementOf({ updates, deletes }: Document): Document | undefined {
  if (updates?.[0]?.multi) return updates[0];
  return deletes?.[0] && Number(deletes[0].limit) === 0 ? deletes[0] : undefined;
}
