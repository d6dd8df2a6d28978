/** Whether a copy is the same as its original. */

import { isDeepStrictEqual } from 'node:util';
import { crc32 } from 'node:zlib';
import { plural } from '../../../../shared/client/plural.js';
import { bson } from '../../../../shared/engines/mongodb/bson.js';
import { type Collection, withPortableCollation } from './collections.js';
import { expires } from './expiry.js';
import type { Contents } from './snapshot.js';

/** Of a collection's documents, byte for byte, in any order. */
export interface Digest {
  count: number;
  sum: number;
  bytes: number;
}

export async function digestOf(batches: AsyncIterable<Buffer[]>): Promise<Digest> {
  const digest = { count: 0, sum: 0, bytes: 0 };
  for await (const batch of batches) {
    for (const document of batch) {
      digest.count++;
      digest.sum = (digest.sum + crc32(document)) % 2 ** 52;
      digest.bytes += document.length;
    }
  }
  return digest;
}

export function compareDigests(name: string, wanted: Digest, found: Digest): string | undefined {
  if (wanted.count !== found.count)
    return `collection "${name}" has ${plural(found.count, 'document')}, not ${wanted.count}`;
  return isDeepStrictEqual(wanted, found) ? undefined : `collection "${name}" has other documents`;
}

/** Resolves to the first difference, as a phrase. */
export async function compareContents(original: Contents, copy: Contents): Promise<string | undefined> {
  const left = new Map(copy.collections.map((collection) => [collection.name, collection]));
  for (const collection of original.collections) {
    const { name } = collection;
    const copied = left.get(name);
    left.delete(name);
    if (!copied) return `collection "${name}" is missing`;
    if (!isDeepStrictEqual(meaningOf(collection), meaningOf(copied)))
      return `collection "${name}" has other options or indexes`;
    const [wanted, found] = [
      await digestOf(original.documentsOf(collection)),
      await digestOf(copy.documentsOf(copied)),
    ];
    // The server may have deleted those that are past their time.
    if (expires(collection) && found.count < wanted.count) continue;
    const difference = compareDigests(name, wanted, found);
    if (difference) return difference;
  }
  const [extra] = left.keys();
  return extra && `there is a collection "${extra}" too`;
}

/** Without what one version of the server lists and another does not. */
function meaningOf({ type, options, indexes }: Collection): object {
  const read = (bytes: Buffer): [string, unknown][] =>
    Object.entries(bson().deserialize(withPortableCollation(bytes), { bsonRegExp: true })).filter(
      ([option, value]) => !IDLE_OPTIONS.some((idle) => isDeepStrictEqual(idle, [option, value])),
    );
  const specs = indexes.map((index) => Object.fromEntries(read(index)));
  return { type, options: Object.fromEntries(read(options)), indexes: new Map(specs.map((spec) => [spec.name, spec])) };
}

const IDLE_OPTIONS = [
  ['collation', { locale: 'simple' }],
  ['validator', {}],
  ['changeStreamPreAndPostImages', { enabled: false }],
];
