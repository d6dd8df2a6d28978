/** A server lets whoever may insert create collections, and refuses DDL even where it would change nothing. */
import { isDeepStrictEqual } from 'node:util';
import { roleCovers } from '../../../../shared/access.js';
import { bson, fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import { CommandError } from '../../../../shared/engines/mongodb/errors.js';
import { bodyOf, type Command } from '../../../../shared/engines/mongodb/messages.js';
import { Refusal } from '../../../../shared/errors.js';
import type { Reach } from '../guard/reach.js';
import { checkQuota, ddlOnTenant } from '../guard/rights.js';
import { type Caller, commandOf } from './caller.js';
import { succeeded } from './greeting.js';
import { batchOf, cursorOf } from './replies.js';

type Options = Record<string, unknown>;

const MAX_DEFINITION_BYTES = 1 << 20;
const ALL_AT_ONCE = { batchSize: 100_000 };
/** Fields of `create` and of an index that say nothing of what is made. */
const INCIDENTAL =
  /^(create|\$db|lsid|txnNumber|autocommit|startTransaction|(read|write)Concern|maxTimeMS|comment|api\w+|name|key|background|v|ns)$/;
/** Options that the server completes with defaults. */
const COMPLETED = ['collation', 'timeseries', 'clusteredIndex', 'weights'];
/** An index that has one of these is not the index without it. */
const DEFINING = ['unique', 'sparse', 'expireAfterSeconds', 'partialFilterExpression', 'wildcardProjection'];

/** Whether a write has to be looked at, since it might add a collection to a tenant. */
export function mayAddCollection({ pool }: Caller, { targets }: Reach): boolean {
  const { kind, settings } = pool.route;
  if (kind !== 'tenant' || settings.allow_new_collections || pool.role === 'command') return false;
  return targets.some((name) => !pool.collections.has(name));
}

export async function refuseNewCollections(caller: Caller, reach: Reach): Promise<void> {
  const { collections, route } = caller.pool;
  for (const { name } of await listCollections(caller, reach.targets, true)) collections.add(name as string);
  const missing = reach.targets.every((name) => collections.has(name)) ? [] : reach.creates;
  const name = missing.find((one) => !collections.has(one));
  if (name === undefined) return;
  const otherwise = ' Or turn on the workspace setting allow_new_collections.';
  throw ddlOnTenant(route, `this would create the collection ${name.slice(0, 255)}`, otherwise);
}

/** Answers `create` or `createIndexes` from a client that may not run DDL, as libraries send them at every start. */
export async function createIfHarmless(caller: Caller, command: Command, refusal: Refusal): Promise<Buffer> {
  const { pool, login } = caller;
  const [collection] = await listCollections(caller, [command.subject.string as string], false);
  if (!collection) {
    const { kind, settings } = pool.route;
    if (kind !== 'tenant' || !settings.allow_new_collections || !roleCovers(login.grant.role, 'write')) throw refusal;
    checkQuota(pool.route, command);
    // A session belongs to one login, and so would its transaction.
    if (command.fields.has('autocommit')) throw refusal;
    const { message } = command.with({ lsid: undefined });
    return bodyOf(await pool.aside((connection) => connection.ask(message), 'owner'));
  }
  if (command.body.length > MAX_DEFINITION_BYTES) throw refusal;
  const asked = decode(command.body);
  if (command.name === 'create') {
    if (!hasOptions(collection.options as Options, asked)) throw refusal;
    return succeeded();
  }
  const indexes = await list(caller, { listIndexes: command.subject });
  const wanted = Array.isArray(asked.indexes) ? (asked.indexes as Options[]) : [];
  if (wanted.length === 0 || !wanted.every((one) => indexes.some((index) => isSameIndex(index, one)))) throw refusal;
  const count = indexes.length;
  return succeeded({ numIndexesBefore: count, numIndexesAfter: count, note: 'all indexes already exist' });
}

function listCollections(caller: Caller, names: string[], nameOnly: boolean): Promise<Options[]> {
  return list(caller, { listCollections: 1, filter: { name: { $in: [...new Set(names)] } }, nameOnly });
}

async function list(caller: Caller, command: object): Promise<Options[]> {
  const reply = await caller.ask(commandOf({ ...command, cursor: ALL_AT_ONCE, $db: caller.pool.route.name }));
  const cursor = cursorOf(reply);
  if (cursor) return Array.from(batchOf(cursor), ({ value }) => decode(value));
  const message = `the database's collections cannot be read: ${fieldsOf(reply).get('codeName')?.string}`;
  throw new Refusal('unreachable', message, 'Try again.');
}

function decode(document: Buffer): Options {
  try {
    return bson().deserialize(document, { bsonRegExp: true });
  } catch {
    throw new CommandError('InvalidBSON', 'invalid BSON: it is malformed or too deeply nested');
  }
}

function isSameIndex(index: Options, asked: Options | null): boolean {
  const key = Object.entries(asked?.key ?? {});
  const texts = key.filter(([, kind]) => kind === 'text').map(([field]) => field);
  const weights = { ...Object.fromEntries(texts.map((field) => [field, 1])), ...(asked?.weights as Options) };
  // The server keeps the fields of a text index as its weights.
  const stored = key.flatMap(([field, kind]) => {
    if (kind !== 'text' || field === '_fts') return [[field, kind]];
    return field === texts[0] ? Object.entries({ _fts: 'text', _ftsx: 1 }) : [];
  });
  if (texts[0] === '_fts') delete weights._fts;
  return (
    isDeepStrictEqual(stored, Object.entries(index.key as Options)) &&
    (texts.length === 0 || isDeepStrictEqual(index.weights, weights)) &&
    hasOptions(index, { ...Object.fromEntries(DEFINING.map((name) => [name, false])), ...asked })
  );
}

function hasOptions(actual: Options, asked: Options): boolean {
  return Object.entries(asked).every(([name, value]) => {
    const found = actual[name];
    if (INCIDENTAL.test(name)) return true;
    if (value === false || value === null) return found === undefined || found === false;
    if (COMPLETED.includes(name) && typeof value === 'object') return hasOptions(Object(found), value as Options);
    return found === true ? Boolean(value) : isDeepStrictEqual(found, value);
  });
}
