/** A database's schema: its collections and views, with their options and indexes. */

import { createHash } from 'node:crypto';
import type { Db, Document } from 'mongodb';
import type { SchemaObject, StoredShape } from '../../../../shared/catalog/tables/blueprints.js';
import { CODE } from '../../../../shared/engines/mongodb/errors.js';
import { OWN_PREFIX } from '../../../../shared/engines/mongodb/own-collection.js';
import { forAnyBuild } from '../language/outline.js';
import { decode, print } from '../language/script.js';
import { rawDocuments } from './cursor.js';

/** Servers list these once they have been set, though they mean the same as none. */
export const DEFAULT_OPTIONS: Document = {
  validator: {},
  max: 2 ** 31 - 1,
  validationLevel: 'strict',
  validationAction: 'error',
  changeStreamPreAndPostImages: { enabled: false },
};
/** What says how an index was built, and not what it is. */
const HOW_BUILT = /^(v|ns|background)$/;

export interface Collection {
  name: string;
  type: 'collection' | 'timeseries' | 'view';
  /** As `create` takes them. */
  options: Document;
  /** As `createIndexes` takes them. Without that of `_id`, and those that are still being built. */
  indexes: Document[];
}

export interface Shape extends StoredShape {
  collections: Collection[];
}

export async function readShape(db: Db): Promise<Shape> {
  const { versionArray } = await db.command({ buildInfo: 1 });
  const collections = await readCollections(db);
  return { major: versionArray[0], parts: partsOf(collections), collections };
}

/** All that are the user's, or those of them that are named. */
export async function readCollections(db: Db, names?: string[]): Promise<Collection[]> {
  const collections = await listCollections(db, names);
  for (const collection of collections.filter(({ type }) => type !== 'view')) {
    collection.indexes = await readIndexes(db, collection).catch((error: unknown) => {
      if ((error as { code?: number }).code === CODE.NamespaceNotFound) return [];
      throw error;
    });
  }
  return collections;
}

/** The same without their indexes. */
export async function listCollections(db: Db, names?: string[]): Promise<Collection[]> {
  const collections: Collection[] = [];
  for await (const listed of rawDocuments(db, { listCollections: 1, filter: names ? { name: { $in: names } } : {} })) {
    const { name, type, options } = decode(listed);
    const isSet = ([option, value]: [string, unknown]): boolean => !same(value, DEFAULT_OPTIONS[option]);
    if (isUsers(name))
      collections.push({
        name,
        type,
        options: sorted(Object.entries(forAnyBuild(options)).filter(isSet)),
        indexes: [],
      });
  }
  return collections.sort(byName);
}

export function isUsers(collection: string): boolean {
  return !collection.startsWith(OWN_PREFIX) && !collection.startsWith('system.');
}

/** Whatever the types of their numbers. */
export function same(a: unknown, b: unknown): boolean {
  return print({ value: a }, false) === print({ value: b }, false);
}

export async function fingerprint(db: Db, objects: SchemaObject[]): Promise<string> {
  const collections = await readCollections(
    db,
    objects.map(({ identity }) => identity),
  );
  return createHash('sha256')
    .update(JSON.stringify(partsOf(collections)))
    .digest('hex');
}

/** By name, whether each is a collection or a view. */
export function namesIn(shape: StoredShape | null): Map<string, 'collection' | 'view'> {
  const labels = Object.keys(shape?.parts ?? {}).map((label) => /^(collection|view) (.*)/s.exec(label));
  return new Map(labels.flatMap((found) => (found ? [[found[2] as string, found[1] as 'collection' | 'view']] : [])));
}

/** The commands that make it. */
export function commandsFor({ name, options, indexes }: Collection): Document[] {
  return [{ create: name, ...options }, ...indexes.map((index) => ({ createIndexes: name, indexes: [index] }))];
}

function partsOf(collections: Collection[]): StoredShape['parts'] {
  return Object.fromEntries(
    collections.flatMap(({ name, type, options, indexes }) => [
      [`${type === 'view' ? 'view' : 'collection'} ${name}`, print(options, false)],
      ...indexes.map(({ name: own, ...index }) => [`index ${name}.${own}`, print(index, false)]),
    ]),
  );
}

async function readIndexes(db: Db, { name, options }: Collection): Promise<Document[]> {
  const specs: Document[] = [];
  for await (const listed of rawDocuments(db, { listIndexes: name, includeBuildUUIDs: true })) {
    const entry = decode(listed);
    if (!entry.buildUUID) specs.push(entry.spec ?? entry);
  }
  return usersIndexes(specs, options);
}

/** From those that a server lists for a collection with these options. */
export function usersIndexes(specs: Document[], options: Document): Document[] {
  const indexes = specs.flatMap(({ key, name, clustered, ...rest }) => {
    if (clustered || name === '_id_') return [];
    // One that is made without a collation gets its collection's.
    if (options.collation) rest.collation ??= { locale: 'simple' };
    else if (rest.collation?.locale === 'simple') delete rest.collation;
    const set = Object.entries(forAnyBuild(rest)).filter(
      ([option, value]) => !HOW_BUILT.test(option) && value !== false,
    );
    return { key, name, ...sorted(set) };
  });
  return indexes.sort(byName);
}

function sorted(entries: [string, unknown][]): Document {
  return Object.fromEntries(entries.sort(([a], [b]) => (a < b ? -1 : 1)));
}

function byName(a: Document, b: Document): number {
  return a.name < b.name ? -1 : 1;
}
