/** Every BSON type, kind of collection and kind of index, and a way to tell that none has changed. */
import { createHash } from 'node:crypto';
import {
  Binary,
  BSON,
  BSONRegExp,
  BSONSymbol,
  Code,
  type Db,
  Decimal128,
  Double,
  Long,
  MaxKey,
  MinKey,
  ObjectId,
  Timestamp,
  UUID,
} from 'mongodb';
import { withRawSession } from '../../../../admin/engines/mongodb/dumps/raw-session.js';
import { parseServerUrl } from '../../../../admin/engines/mongodb/servers/server-url.js';
import type { Services } from '../../../../admin/services.js';
import { withDb } from '../support.js';

export const STANDALONE = {
  changes: {},
  signal: new AbortController().signal,
  checkpoint() {},
  applicationName: 'test',
} as Services;

const TYPES = {
  _id: 0,
  doubles: [new Double(1), new Double(-0), Number.NaN, Number.POSITIVE_INFINITY, 5e-324],
  text: 'é\0😀',
  binaries: [new Binary(Buffer.of(0, 255)), new Binary(Buffer.of(1), 0x80), new UUID()],
  id: new ObjectId(),
  others: [true, null, new Date(-1), new MinKey(), new MaxKey(), new Timestamp({ t: 1, i: 2 }), new BSONSymbol('s')],
  pattern: new BSONRegExp('(?<=a)\\h', 'imsx'),
  code: [new Code('f()'), new Code('g(x)', { x: Long.ONE })],
  integers: [1, Long.ONE, Long.MAX_VALUE, Decimal128.fromString('1.10')],
  names: { 'a.b': 1, $c: 2, '': 3, $id: 1, $ref: 'x' },
};

const field = (type: number, name: string, hex = '') =>
  Buffer.concat([Buffer.of(type), Buffer.from(`${name}\0`), Buffer.from(hex, 'hex')]);

/** What no driver can write, or read and write again. */
function oddDocument(id: number) {
  const bytes = Buffer.concat([
    Buffer.alloc(4),
    field(16, '_id', `0${id}000000`),
    ...['z', '10', '2', 'z'].map((name) => field(10, name)),
    field(6, 'undefined'),
    field(12, 'pointer', `020000006100${'ab'.repeat(12)}`),
    field(17, 'emptyTimestamp', '00'.repeat(8)),
    field(9, 'endOfTime', 'ffffffffffffff7f'),
    Buffer.alloc(1),
  ]);
  bytes.writeInt32LE(bytes.length);
  return bytes;
}

function insertOdd(superuserUrl: string, id: number) {
  return withRawSession(STANDALONE, parseServerUrl(superuserUrl), (session) =>
    session.run(new URL(superuserUrl).pathname.slice(1), {
      insert: 'types',
      documents: [oddDocument(id)],
      bypassEmptyTsReplacement: true,
    }),
  );
}

const reading = (value: number) => ({ at: new Date(), sensor: { id: value % 2 }, value });
const at = (db: Db, name: string) => db.collection<any>(name);

/** `large` adds a document of the greatest size. */
export async function addCorpus(superuserUrl: string, { large = false } = {}) {
  await withDb(superuserUrl, async (db) => {
    await at(db, 'types').insertOne(TYPES);
    if (large)
      await at(db, 'large').insertMany([{ _id: 1 }, { _id: 2, text: 'x'.repeat((16 << 20) - 26) }, { _id: 3 }]);
    await db.createCollection('log', { capped: true, size: 4096, max: 3 });
    await at(db, 'log').insertMany([9, 4, 7, 1].map((_id) => ({ _id })));
    const timeseries = { timeField: 'at', metaField: 'sensor', granularity: 'minutes' };
    await db.createCollection('readings', { timeseries, expireAfterSeconds: 86_400 });
    await at(db, 'readings').insertMany([1, 2, 3].map(reading));
    await at(db, 'readings').createIndex({ value: 1 });
    await db.createCollection('clustered', {
      clusteredIndex: { key: { _id: 1 }, unique: true },
      expireAfterSeconds: 3_600,
    });
    await at(db, 'clustered').insertOne({ _id: new Date() });
    await db.createCollection('naïve people', {
      collation: { locale: 'de', strength: 2 },
      changeStreamPreAndPostImages: { enabled: true },
    });
    const people = at(db, 'naïve people');
    await people.insertMany([
      { _id: 'A', mail: 'a', seen: new Date(), place: [1, 2] },
      { _id: 'older than its validator' },
    ]);
    await db.command({
      collMod: 'naïve people',
      validator: { $jsonSchema: { required: ['mail'] } },
      validationLevel: 'moderate',
    });
    await people.createIndexes([
      { key: { mail: 1 }, unique: true, partialFilterExpression: { mail: { $exists: true } } },
      {
        key: new Map([
          ['b', 1],
          ['1', -1],
        ] as const),
        sparse: true,
        hidden: true,
      },
      { key: { bio: 'text' }, weights: { bio: 3 }, default_language: 'german', collation: { locale: 'simple' } },
      { key: { seen: 1 }, expireAfterSeconds: 3_600 },
      { key: { place: '2dsphere' } },
      { key: { mail: 'hashed' }, collation: { locale: 'simple' } },
      { key: { '$**': 1 }, wildcardProjection: { bio: 0 } },
    ]);
    await db.createCollection('recent', { viewOn: 'log', pipeline: [{ $set: { one: Long.ONE } }] });
    await db.createCollection('a view of a view', { viewOn: 'recent', pipeline: [] });
    await db.createCollection('empty');
  });
  await insertOdd(superuserUrl, 1);
}

/** Every kind of entry that an oplog can have. */
export async function changeCorpus(superuserUrl: string) {
  await insertOdd(superuserUrl, 2);
  await withDb(superuserUrl, async (db) => {
    const [people, many] = [at(db, 'naïve people'), at(db, 'many')];
    await at(db, 'types').updateOne(
      { _id: 0 },
      { $push: { integers: 2 }, $unset: { text: 1 }, $set: { 'names.x': 1 } },
    );
    for (const _id of [8, 2]) await at(db, 'log').insertOne({ _id });
    for (const value of [4, 5, 6]) await at(db, 'readings').insertOne(reading(value));
    await at(db, 'readings').deleteMany({ 'sensor.id': 0 });
    await at(db, 'readings').dropIndex('value_1');
    await at(db, 'readings').createIndex({ value: -1 });
    await db.command({ collMod: 'readings', expireAfterSeconds: 90_000 });
    await db.createCollection('later', { timeseries: { timeField: 'at', metaField: 'sensor' } });
    await at(db, 'later').insertOne(reading(1));
    const $out = { db: db.databaseName, coll: 'derived', timeseries: { timeField: 'at' } };
    await at(db, 'later').aggregate([{ $out }]).toArray();
    await db.createCollection('brief', { timeseries: { timeField: 'at' } });
    await db.dropCollection('brief');
    await many.insertMany(Array.from({ length: 300 }, (_, n) => ({ _id: n, n })));
    await many.deleteMany({ n: { $gt: 20 } });
    await many.createIndex({ until: 1 }, { expireAfterSeconds: 60 });
    await db.client.withSession((session) =>
      session.withTransaction(async () => {
        await many.updateMany({}, { $inc: { n: 1 } }, { session });
        await many.replaceOne({ _id: 3 }, { other: true }, { session });
        await people.insertOne({ _id: 'invalid' }, { session, bypassDocumentValidation: true });
      }),
    );
    await people.findOneAndUpdate({ _id: 'a' }, { $set: { mail: 'b' } });
    await db.command({ collMod: 'naïve people', index: { name: 'seen_1', expireAfterSeconds: 7_200 } });
    await many.aggregate([{ $limit: 2 }, { $out: 'empty' }]).toArray();
    await db.renameCollection('empty', 'filled');
    await db.command({ collMod: 'recent', viewOn: 'many', pipeline: [] });
    await db.dropCollection('a view of a view');
    await db.dropCollection('clustered');
  });
}

/** Read by the driver, not by the code that copies. Documents are digests of their bytes. */
export function contentsOf(url: string) {
  return withDb(url, async (db) => {
    const contents: Record<string, object> = {};
    for (const { name, type, options } of (await db.listCollections().toArray()) as any[]) {
      if (name.startsWith('system.') || name.startsWith('_tenantry')) continue;
      const found = await at(db, name)
        .find({}, { raw: type !== 'timeseries' })
        .toArray();
      const documents = found.map((one) =>
        type === 'timeseries'
          ? BSON.EJSON.stringify([one._id, one.at, one.sensor, one.value])
          : createHash('sha1').update(one).digest('hex'),
      );
      // It is that of the server's own library.
      delete options.collation?.version;
      const indexes = type === 'view' ? [] : await at(db, name).indexes();
      contents[name] = {
        options,
        indexes: Object.fromEntries(
          indexes.map(({ collation, ...index }) => [index.name, { ...index, locale: collation?.locale ?? 'simple' }]),
        ),
        documents: options.capped ? documents : documents.sort(),
      };
    }
    return contents;
  });
}
