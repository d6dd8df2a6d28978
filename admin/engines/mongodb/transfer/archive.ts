/**
 * The file of `mongodump --archive`: a magic number, then blocks of BSON documents that each end in a terminator. The
 * first block describes the collections. Each other has a header that names one, and then its documents or its checksum.
 */

import type { Document } from 'bson';
import { bson, encode } from '../../../../shared/engines/mongodb/bson.js';
import { jsonOf } from '../../../../shared/engines/mongodb/json.js';
import { MAX_DOCUMENT_BYTES } from '../../../../shared/engines/mongodb/messages.js';
import { ApiError } from '../../../../shared/errors.js';
import type { ByteReader } from '../../../backup-store/frames.js';
import { BUCKETS, storeOf } from '../dumps/collections.js';
import type { Contents } from '../dumps/snapshot.js';
import { forAnyBuild } from '../language/outline.js';
import { readJson } from '../language/script.js';
import { isDocument } from '../language/values.js';
import { type Collection, isUsers, usersIndexes } from '../schema/shape.js';
import { Crc64 } from './crc64.js';

const MAGIC = Buffer.from('6de29981', 'hex');
const TERMINATOR = Buffer.alloc(4, 0xff);
const MAX_COLLECTIONS = 10_000;
const BATCH_BYTES = 4 << 20;
export const SERVERS_OWN = /^(admin|config|local|)$/;

/** A database from outside. */
export interface Incoming {
  collections: Collection[];
  /** `store` is the name of one of those, or of its buckets. */
  batches: AsyncIterable<{ store: string; documents: Buffer[] }>;
  /** Sentences. */
  leftOut: string[];
}

export async function* writeArchive(contents: Contents, serverVersion: string): AsyncGenerator<Buffer> {
  const { name: db } = contents;
  const collections = contents.collections.filter(({ name }) => isUsers(name));
  yield Buffer.concat([
    MAGIC,
    encode({ concurrent_collections: 1, version: '0.1', server_version: serverVersion, tool_version: 'tenantry' }),
  ]);
  for (const { name, type, options, indexes } of collections) {
    const metadata = jsonOf(encode({ options, indexes, collectionName: name, type }), true);
    yield encode({ db, collection: name, metadata, size: 0, type });
  }
  yield TERMINATOR;
  for (const collection of collections) {
    const header = { db, collection: storeOf(collection) ?? collection.name };
    const crc = new Crc64();
    for await (const batch of contents.documentsOf(collection)) {
      for (const document of batch) crc.update(document);
      if (batch.length > 0) yield Buffer.concat([encode({ ...header, EOF: false, CRC: 0n }), ...batch, TERMINATOR]);
    }
    yield Buffer.concat([encode({ ...header, EOF: true, CRC: crc.value }), TERMINATOR]);
  }
}

export async function readArchive(bytes: ByteReader): Promise<Incoming> {
  if (!(await bytes.read(MAGIC.length))?.equals(MAGIC)) throw unusable('is not an archive of mongodump');
  await nextDocument(bytes);
  const listed: Document[] = [];
  for (let next = await nextDocument(bytes); next; next = await nextDocument(bytes)) {
    if (listed.push(parse(next)) > MAX_COLLECTIONS) throw unusable(`has over ${MAX_COLLECTIONS} collections`);
  }
  const databases = [...new Set(listed.map(({ db }) => String(db)))].filter((db) => !SERVERS_OWN.test(db));
  if (databases.length !== 1) throw unusable(`holds ${databases.length} databases`);
  const [database = ''] = databases;
  const own = listed.filter(({ db }) => db === database);
  const collections = own.filter(({ collection }) => isUsers(String(collection))).map(collectionOf);
  const leftOut = [
    ...(listed.some(({ db }) => db === '')
      ? ['Its oplog was left out, and with it the writes that were made during the dump.']
      : []),
    ...(own.some(({ collection }) => collection === 'system.js') ? ['The functions in system.js were left out.'] : []),
  ];
  return { collections, batches: readBlocks(bytes, database, collections), leftOut };
}

async function* readBlocks(bytes: ByteReader, database: string, collections: Collection[]): Incoming['batches'] {
  const stores = collections.flatMap(({ name, type }) =>
    type === 'view' ? [] : type === 'timeseries' ? BUCKETS + name : name,
  );
  const open = new Map(stores.map((store) => [store, new Crc64()]));
  while (open.size > 0) {
    const { db, collection: store, EOF, CRC } = parse((await nextDocument(bytes)) ?? Buffer.alloc(0));
    const crc = db === database ? open.get(store) : undefined;
    let [documents, size]: [Buffer[], number] = [[], 0];
    for (let next = await nextDocument(bytes); next; next = await nextDocument(bytes)) {
      if (!crc) continue;
      crc.update(next);
      documents.push(next);
      size += next.length;
      if (size < BATCH_BYTES) continue;
      yield { store, documents };
      [documents, size] = [[], 0];
    }
    if (documents.length > 0) yield { store, documents };
    if (!EOF || !crc) continue;
    if (CRC !== crc.value) throw unusable(`is damaged: the checksum of ${store} is wrong`);
    open.delete(store);
  }
}

function collectionOf({ collection, metadata }: Document): Collection {
  const given = readJson(String(metadata || '{}'), `The description of ${collection}`);
  const { options = {}, indexes = [] } = isDocument(given) ? given : ({} as Document);
  if (!isDocument(options) || !Array.isArray(indexes) || !indexes.every(isDocument)) throw unusable('is damaged');
  const type = options.viewOn && !options.timeseries ? 'view' : options.timeseries ? 'timeseries' : 'collection';
  return { name: String(collection), type, options: forAnyBuild(options), indexes: usersIndexes(indexes, options) };
}

/** Undefined at a terminator. */
async function nextDocument(bytes: ByteReader): Promise<Buffer | undefined> {
  const start = await bytes.read(TERMINATOR.length);
  if (start?.equals(TERMINATOR)) return undefined;
  const length = start?.readInt32LE() ?? 0;
  if (start && (length < 5 || length > MAX_DOCUMENT_BYTES)) throw unusable('is damaged');
  const rest = start && (await bytes.read(length - start.length));
  if (!rest) throw unusable('ends early');
  return Buffer.concat([start, rest]);
}

function parse(document: Buffer): Document {
  try {
    return bson().deserialize(document, { useBigInt64: true });
  } catch {
    throw unusable('is damaged');
  }
}

function unusable(fault: string): ApiError {
  return new ApiError('bad_request', `The file ${fault}; make one with: mongodump --db NAME --archive=FILE`);
}
