/** MongoDB declares no fields and no references. Both are found from a sample of each collection. */

import type { Document } from 'mongodb';
import { bson } from '../../../../../shared/engines/mongodb/bson.js';
import type { ForeignKey, Table } from '../../../../imports/split/tables.js';
import { decode } from '../../language/script.js';
import type { Collection } from '../../schema/shape.js';
import type { Source } from '../source.js';
import { withObjectIds } from './ownership.js';

const SAMPLE_DOCUMENTS = 1000;
const VALUES_KEPT = 20;
const MAX_FIELDS = 200;

const FIELDS = { $objectToArray: '$$ROOT' };
/** GridFS leaves an application no other place to say whose a file is. */
const METADATA = {
  $map: {
    input: { $objectToArray: { $cond: [{ $eq: [{ $type: '$metadata' }, 'object'] }, '$metadata', {}] } },
    in: { k: { $concat: ['metadata.', '$$this.k'] }, v: '$$this.v' },
  },
};

/** Of one top-level field, or one in the `metadata` of GridFS files. */
interface Sample {
  name: string;
  type: string;
  values: unknown[];
  /** Of the routing field, which may lie within `metadata` or `_id`. */
  path?: string;
}

export interface Structure {
  tables: Table[];
  /** By collection, where the column that has the routing field's name lies in its documents. */
  routingPaths: Map<string, string>;
}

export async function readStructure(
  source: Source,
  collections: Collection[],
  routingField: string,
): Promise<Structure> {
  const samples = new Map<Collection, Sample[]>();
  for (const collection of collections) samples.set(collection, await sampleOf(source, collection, routingField));
  const tables: Table[] = [];
  const routingPaths = new Map<string, string>();
  for (const [{ name }, fields] of samples) {
    for (const { path } of fields) if (path) routingPaths.set(name, path);
    // A chunk goes with its own bucket's file, whatever a sample shows.
    const files = collections.find((other) => isFiles(other) && other.name.replace(/files$/, 'chunks') === name);
    const links: ForeignKey[] = files ? [{ parent: files.name, columns: ['files_id'], parentColumns: ['_id'] }] : [];
    const parents = files ? [] : collections.filter((other) => other.name !== name && other.type === 'collection');
    for (const parent of parents) {
      const candidates = fields.filter((field) => mayReferTo(field, parent.name));
      const values = candidates.flatMap((field) => field.values);
      const found =
        values.length > 0
          ? await all(source, parent, [{ $match: { _id: { $in: values } } }, { $project: { _id: 1 } }])
          : [];
      const ids = new Set(found.map(({ _id }) => String(_id)));
      for (const field of candidates.filter((each) => each.values.some((value) => ids.has(String(value))))) {
        links.push({ parent: parent.name, columns: [field.name], parentColumns: ['_id'] });
      }
    }
    const columns = fields.map((field) => ({ name: field.name, type: field.type, generated: false }));
    tables.push({ name, sql: name, scan: name, columns, primaryKey: ['_id'], links });
  }
  return { tables, routingPaths };
}

/** An ObjectId is unique anywhere. Any other value counts only where the names agree, as `order_id` and `orders` do. */
function mayReferTo({ name, values }: Sample, parent: string): boolean {
  if (values.some((value) => value instanceof bson().ObjectId)) return true;
  const squash = (text: string): string => text.replace(/^.*\./, '').replace(/[_-]/g, '').toLowerCase();
  const noun = squash(name).replace(/ids?$/, '');
  return noun !== '' && [noun, `${noun}s`, `${noun}es`, noun.replace(/y$/, 'ies')].includes(squash(parent));
}

async function sampleOf(source: Source, collection: Collection, routingField: string): Promise<Sample[]> {
  const fields = await all(source, collection, [
    { $limit: SAMPLE_DOCUMENTS },
    { $project: { field: isFiles(collection) ? { $concatArrays: [FIELDS, METADATA] } : FIELDS } },
    { $unwind: '$field' },
    { $unwind: '$field.v' },
    { $match: { 'field.v': { $type: ['objectId', 'string', 'int', 'long', 'double', 'binData'] } } },
    { $match: { $expr: { $lt: [{ $bsonSize: '$field' }, 200] } } },
    {
      $group: {
        _id: '$field.k',
        values: { $firstN: { input: '$field.v', n: VALUES_KEPT } },
        type: { $first: { $type: '$field.v' } },
      },
    },
    { $limit: MAX_FIELDS },
    { $set: { values: withObjectIds('$values') } },
  ]);
  const samples = fields.map(({ _id, type, values }): Sample => ({ name: _id, type: kindOf(type), values }));
  if (!samples.some(({ name }) => name === '_id')) samples.push({ name: '_id', type: 'objectId', values: [] });
  if (samples.some(({ name }) => name === routingField)) return samples;
  const isSpeltOtherwise = samples.some(({ name }) => name.toLowerCase() === routingField.toLowerCase());
  const within = isSpeltOtherwise ? [] : isFiles(collection) ? ['metadata.', '_id.'] : ['_id.'];
  const found = await findFirst(
    source,
    collection,
    ['', ...within].map((prefix) => prefix + routingField),
  );
  if (!found) return samples;
  const values = samples.find(({ name }) => name === found.path)?.values ?? [];
  return [...samples, { name: routingField, values, ...found }];
}

/** One document with the routing field is enough, wherever it lies: the collection must not be copied to all. */
async function findFirst(
  source: Source,
  collection: Collection,
  paths: string[],
): Promise<{ path: string; type: string } | undefined> {
  if (paths.length === 0) return undefined;
  // All paths in one pass, since most collections that come here have none.
  const [found] = await all(source, collection, [
    { $match: { $or: paths.map((path) => ({ [path]: { $exists: true } })) } },
    { $limit: 1 },
    { $project: { types: paths.map((path) => ({ $type: `$${path}` })) } },
  ]);
  if (!found) return undefined;
  const at = Math.max(
    0,
    found.types.findIndex((type: string) => type !== 'missing'),
  );
  return (
    (await findFirst(source, collection, paths.slice(0, at))) ?? {
      path: paths[at] as string,
      type: kindOf(found.types[at]),
    }
  );
}

function isFiles({ name }: Collection): boolean {
  return name.endsWith('.files');
}

function kindOf(type: string): string {
  return /^(int|long|double)$/.test(type) ? 'number' : type;
}

export async function all(source: Source, collection: Collection, pipeline: Document[]): Promise<Document[]> {
  const documents: Document[] = [];
  for await (const document of source.documents(collection, pipeline)) documents.push(decode(document));
  return documents;
}
