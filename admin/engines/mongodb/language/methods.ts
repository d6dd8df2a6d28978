/** The commands that mongosh's methods send, and what they show of the replies. */

import type { Document } from 'bson';
import { bson } from '../../../../shared/engines/mongodb/bson.js';
import { documentOf, fail, isDocument } from './values.js';

export interface Operation {
  /** Several only for `bulkWrite`. A `renameCollection` has bare names. */
  commands: Document[];
  /** Its one document, in place of the reply or its cursor's documents. */
  show?(reply: Document): Document | null;
}

// biome-ignore lint/suspicious/noExplicitAny: the server judges what it is given
type Given = any[];
type Method = (collection: string, ...given: Given) => Document | Operation;

const shown = (command: Document, show: Operation['show']): Operation => ({ commands: [command], show });

const insert: Method = (collection, given, options) => {
  const documents = list(given).map(withId);
  const ids = documents.map(({ _id }) => _id);
  return shown({ insert: collection, documents, ...object(options) }, () => ({ insertedIds: ids }));
};

const update =
  (multi: boolean, replaces = false): Method =>
  (collection, filter, change, options) => {
    const { let: variables, bypassDocumentValidation, writeConcern, ...rest } = object(options);
    const statement = { q: needed(filter), u: changeOf(change, replaces), ...(multi && { multi }), ...rest };
    const command = {
      update: collection,
      updates: [statement],
      let: variables,
      bypassDocumentValidation,
      writeConcern,
    };
    return shown(command, ({ n, nModified, upserted = [] }) => ({
      matchedCount: n - upserted.length,
      modifiedCount: nModified,
      upsertedCount: upserted.length,
      upsertedId: upserted[0]?._id,
    }));
  };

const remove =
  (limit: number): Method =>
  (collection, filter, options) => {
    const { let: variables, writeConcern, ...rest } = object(options);
    const command = {
      delete: collection,
      deletes: [{ q: needed(filter), limit, ...rest }],
      let: variables,
      writeConcern,
    };
    return shown(command, ({ n }) => ({ deletedCount: n }));
  };

const findAndModify: Method = (collection, options) =>
  shown({ findAndModify: collection, ...object(options) }, ({ value }) => value);

function findOneAnd(collection: string, filter: unknown, action: Document, options: unknown): Document | Operation {
  const { projection, returnDocument, returnNewDocument, ...rest } = object(options);
  const after = returnDocument === 'after' || returnNewDocument || undefined;
  return findAndModify(collection, { query: needed(filter), ...action, fields: projection, new: after, ...rest });
}

const createIndexes: Method = (collection, keys, options) => ({
  createIndexes: collection,
  indexes: list(keys).map((key) => indexOf(key, object(options))),
});

const hideIndex =
  (hidden: boolean): Method =>
  (collection, index) => ({
    collMod: collection,
    index: { [typeof index === 'string' ? 'name' : 'keyPattern']: index, hidden },
  });

const count: Method = (collection, query, options) =>
  shown({ count: collection, query: object(query), ...object(options) }, ({ n }) => ({ count: n }));

const WRITES: Record<string, Method> = {
  insertOne(collection, given, options) {
    const document = withId(given);
    return shown({ insert: collection, documents: [document], ...object(options) }, () => ({
      insertedId: document._id,
    }));
  },
  updateOne: update(false),
  updateMany: update(true),
  replaceOne: update(false, true),
  deleteOne: remove(1),
  deleteMany: remove(0),
};

const ON_COLLECTION: Record<string, Method> = {
  ...WRITES,
  find: (collection, filter, projection, options) => ({
    find: collection,
    filter: object(filter),
    projection: projection ?? undefined,
    ...object(options),
  }),
  findOne: (collection, ...given) => ({ ...ON_COLLECTION.find?.(collection, ...given), limit: 1, singleBatch: true }),
  aggregate: (collection, ...given) => {
    const [pipeline, options] = Array.isArray(given[0]) ? given : [given];
    return { aggregate: collection, pipeline, cursor: {}, ...object(options) };
  },
  count,
  countDocuments(collection, query, options) {
    const { skip, limit, ...rest } = object(options);
    const pipeline = [
      { $match: object(query) },
      skip && { $skip: skip },
      limit && { $limit: limit },
      { $count: 'count' },
    ];
    const command = { aggregate: collection, pipeline: pipeline.filter(Boolean), cursor: {}, ...rest };
    return shown(command, ({ cursor }) => cursor.firstBatch[0] ?? { count: 0 });
  },
  estimatedDocumentCount: (collection, options) => count(collection, {}, options),
  distinct: (collection, key, query, options) =>
    shown({ distinct: collection, key, query: object(query), ...object(options) }, ({ values }) => ({ values })),
  insertMany: insert,
  findAndModify,
  findOneAndUpdate: (collection, filter, change, options) =>
    findOneAnd(collection, filter, { update: changeOf(change, false) }, options),
  findOneAndReplace: (collection, filter, change, options) =>
    findOneAnd(collection, filter, { update: changeOf(change, true) }, options),
  findOneAndDelete: (collection, filter, options) => findOneAnd(collection, filter, { remove: true }, options),
  bulkWrite: (collection, writes, options) => ({
    commands: list(writes).flatMap((write) => {
      if (object(options).ordered === false) fail('bulkWrite is always ordered here; leave that option out');
      const [name = '', given] = Object.entries(needed(write))[0] ?? [];
      const { document, filter, update, replacement, ...rest } = object(given);
      const values = [document ?? filter, update ?? replacement, rest].filter((value) => value !== undefined);
      return operationOf(find(WRITES, name, 'bulkWrite')(collection, ...values)).commands;
    }),
  }),
  createIndex: (collection, key, options) => createIndexes(collection, [key], options),
  createIndexes,
  dropIndex: (collection, index) => ({ dropIndexes: collection, index: index ?? fail('name the index') }),
  dropIndexes: (collection, index = '*') => ({ dropIndexes: collection, index }),
  hideIndex: hideIndex(true),
  unhideIndex: hideIndex(false),
  getIndexes: (collection) => ({ listIndexes: collection }),
  drop: (collection) => ({ drop: collection }),
  renameCollection: (collection, to, dropTarget) => ({
    renameCollection: collection,
    to,
    dropTarget: isDocument(dropTarget) ? dropTarget.dropTarget : dropTarget,
  }),
  stats: (collection) => ({ collStats: collection }),
};

export const ON_DATABASE: Record<string, (...given: Given) => Document> = {
  createCollection: (name, options) => ({ create: name, ...object(options) }),
  createView: (name, viewOn, pipeline = [], options = {}) => ({ create: name, viewOn, pipeline, ...object(options) }),
  getCollectionInfos: (filter) => ({ listCollections: 1, filter: object(filter) }),
  getCollectionNames: () => ({ listCollections: 1, nameOnly: true }),
  stats: () => ({ dbStats: 1 }),
};

/** By the field of `find` that each sets. */
const CURSOR_FIELDS: Record<string, string> = {
  ...Object.fromEntries(
    'sort limit skip projection hint collation maxTimeMS min max comment'.split(' ').map((name) => [name, name]),
  ),
  project: 'projection',
};

export function onCollection(collection: string, method: string, given: unknown[]): Operation {
  return operationOf(find(ON_COLLECTION, method, 'a collection')(collection, ...given));
}

/** A method that follows another, such as `.limit(5)`. */
export function onCursor(operation: Operation, method: string, [value]: unknown[]): Operation {
  const [command = {}] = operation.commands;
  if (/^(toArray|pretty|batchSize)$/.test(method)) return operation;
  if (method === 'explain') return { commands: [{ explain: command, verbosity: value ?? 'queryPlanner' }] };
  if (method === 'allowDiskUse') return { commands: [{ ...command, allowDiskUse: value ?? true }] };
  if (!('find' in command)) fail(`.${method}() cannot follow that`);
  if (method === 'count')
    return onCollection(command.find, 'countDocuments', [command.filter, { collation: command.collation }]);
  return { commands: [{ ...command, [find(CURSOR_FIELDS, method, 'a cursor')]: value }] };
}

/** With the name that drivers give it. */
export function indexOf(key: unknown, options: Document): Document {
  const fields = Object.entries(needed(key));
  return { key, name: fields.map(([field, kind]) => `${field}_${kind}`).join('_'), ...options };
}

export function find<Value>(methods: Record<string, Value>, name: string, of: string): Value {
  if (Object.hasOwn(methods, name)) return methods[name] as Value;
  return fail(`${of} has no method ${name} here, only ${Object.keys(methods).join(', ')}`);
}

function operationOf(made: Document | Operation): Operation {
  return Object.keys(made)[0] === 'commands' ? (made as Operation) : { commands: [made] };
}

function withId(given: unknown): Document {
  const document = needed(given);
  return '_id' in document ? document : documentOf([['_id', new (bson().ObjectId)()], ...Object.entries(document)]);
}

/** The command would take an update without operators for a replacement. */
function changeOf(change: unknown, replaces: boolean): unknown {
  const hasOperators = Array.isArray(change) || (Object.keys(needed(change))[0]?.startsWith('$') ?? false);
  if (hasOperators !== replaces) return change;
  return fail(replaces ? 'a replacement cannot hold operators' : 'an update needs operators, such as $set');
}

function needed(value: unknown): Document {
  return isDocument(value) ? value : fail('a document, such as {}, is missing');
}

function object(value: unknown): Document {
  return needed(value ?? {});
}

function list(value: unknown): unknown[] {
  return Array.isArray(value) && value.length > 0 ? value : fail('an array that is not empty is missing');
}
