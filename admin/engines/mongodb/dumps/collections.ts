/** What a database's collections are, in the server's own bytes, and how to make them again. */
import { edit, fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import { CODE } from '../../../../shared/engines/mongodb/errors.js';
import { ignoring } from '../errors.js';
import type { RawSession } from './raw-session.js';

/** Holds a time series' measurements, packed. */
export const BUCKETS = 'system.buckets.';

export interface Collection {
  name: string;
  type: string;
  options: Buffer;
  /** Without that of `_id`, and those that are still being built. */
  indexes: Buffer[];
}

/** Tenantry's own among them. */
export async function readCollections(session: RawSession, database: string): Promise<Collection[]> {
  const collections: Collection[] = [];
  for (const listed of (await session.all(database, { listCollections: 1 })).map(fieldsOf)) {
    const [name = '', type = ''] = [listed.get('name')?.string, listed.get('type')?.string];
    if (name.startsWith('system.')) continue;
    const indexes = type === 'view' ? [] : await readIndexes(session, database, name);
    collections.push({ name, type, options: listed.get('options')?.document as Buffer, indexes });
  }
  return collections.sort((a, b) => (a.name < b.name ? -1 : 1));
}

async function readIndexes(session: RawSession, database: string, name: string): Promise<Buffer[]> {
  const listed = await session
    .all(database, { listIndexes: name, includeBuildUUIDs: true })
    .catch(ignoring(CODE.NamespaceNotFound));
  return (listed ?? []).flatMap((entry) => {
    const spec = fieldsOf(entry).get('spec')?.document ?? entry;
    const isImplied = fieldsOf(spec).has('clustered') || fieldsOf(spec).get('name')?.string === '_id_';
    return isImplied || fieldsOf(entry).has('buildUUID') ? [] : spec;
  });
}

/** Where its documents are. A view has none. */
export function storeOf({ name, type }: Collection): string | undefined {
  return type === 'view' ? undefined : type === 'timeseries' ? BUCKETS + name : name;
}

export function isCapped({ options }: Collection): boolean {
  return fieldsOf(options).get('capped')?.isSet ?? false;
}

/** Nothing waits for the other members here: a `tick` at the end does, for all of it. */
export const UNCONFIRMED = { writeConcern: { w: 1 } };

export async function createCollection(
  session: RawSession,
  database: string,
  name: string,
  options: Buffer,
): Promise<void> {
  const { temp, idIndex, ...kept } = Object.fromEntries(fieldsOf(withPortableCollation(options)));
  await session.run(database, { create: name, ...kept, ...UNCONFIRMED });
  // The server gives it an index, which its original may have lost.
  if (kept.timeseries) await session.run(database, { dropIndexes: name, index: '*', ...UNCONFIRMED });
}

export async function createIndexes(
  session: RawSession,
  database: string,
  name: string,
  specs: Buffer[],
): Promise<void> {
  // Otherwise it would take its collection's.
  const collated = (spec: Buffer): Buffer =>
    fieldsOf(spec).has('collation') ? withPortableCollation(spec) : edit(spec, { collation: { locale: 'simple' } });
  if (specs.length > 0)
    await session.run(database, { createIndexes: name, indexes: specs.map(collated), ...UNCONFIRMED });
}

/** A server refuses the version of another build's collation library. Indexes are built anew, so its own will do. */
export function withPortableCollation(definition: Buffer): Buffer {
  const collation = fieldsOf(definition).get('collation')?.document;
  return collation ? edit(definition, { collation: edit(collation, { version: undefined }) }) : definition;
}
