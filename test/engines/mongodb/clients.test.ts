/** Each client does the same through the printed URL and on the plain server, and must see the same. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { BSON, GridFSBucket, MongoClient } from 'mongodb';
import mongoose from 'mongoose';
import t from 'tap';
import { programPath, run } from '../../support/programs.js';
import { scratchFolder } from '../../support/scratch.js';
import { startTenantry } from '../../support/tenantry.js';
import { physicalUrl } from './support.js';

const node = await startTenantry(t);
const account = await node.signUp();
const trusting = (url: string) => `${url}&tlsCAFile=${join(node.dataDir, 'ca.pem')}`;
const workspace = async (name: string, mode: string) =>
  trusting((await account.post('/workspaces', { name, database: 'mongodb', mode })).connection_string);
const proxied = await workspace('own', 'control');
const server = new URL(await physicalUrl(node, proxied));
const plain = `mongodb://${server.username}:${server.password}@${server.host}/plain?authSource=admin&directConnection=true`;
const nameOf = (url: string) => new URL(url).pathname.slice(1);
const tool = (name: string) => join(process.env.TENANTRY_MONGODB_BIN!, name);

/** What differs between any two databases and moments. */
const VARYING =
  /^(\$clusterTime|operationTime|opTime|electionId|uuid|clusterTime|wallTime|_data|lsid|txnNumber|collectionUUID)$/;

async function compare(t: any, work: (url: string) => Promise<unknown>) {
  const seen = async (url: string) =>
    JSON.parse(
      BSON.EJSON.stringify(await work(url), { relaxed: false }).replaceAll(nameOf(url), 'DATABASE'),
      (name, value) => (VARYING.test(name) ? undefined : value),
    );
  const [ours, theirs] = [await seen(proxied), await seen(plain)];
  t.strictSame(ours, theirs);
  return BSON.EJSON.deserialize(ours) as any;
}

async function using<Result>(url: string, options: object, work: (client: MongoClient) => Promise<Result>) {
  const client = await MongoClient.connect(url, options);
  return work(client).finally(() => client.close());
}

async function output(program: string, args: string[], env = {}) {
  const { code, stdout, stderr } = await run(program, args, { env });
  if (code !== 0) throw new Error(`${program} failed: ${stdout}${stderr}`);
  return stdout;
}

const failure = (error: any) => ({
  code: error.code,
  message: error.message.replace(/\w{8}(-\w{4}){3}-\w{12}/, 'UUID'),
  labels: error.errorLabels,
});

t.test('commands get the same replies and errors', async (t) => {
  const values = {
    long: BSON.Long.MAX_VALUE,
    decimal: new BSON.Decimal128('1.10'),
    at: new Date(0),
    re: /a/i,
    nul: 'a\0b',
    $db: 1,
  };
  const pipe = (...pipeline: object[]) => ({ aggregate: 'a', pipeline, cursor: {} });
  const commands = [
    { create: 'a', validator: { n: { $type: 'int' } } },
    { create: 'a', capped: true, size: 10 },
    { createIndexes: 'a', indexes: [{ key: { n: 1 }, name: 'n', unique: true }] },
    {
      insert: 'a',
      documents: [
        { _id: 1, n: 1, values },
        { _id: 2, n: 1 },
        { _id: 3, n: 'x' },
        { _id: 4, n: 4 },
      ],
      ordered: false,
    },
    {
      update: 'a',
      updates: [
        { q: { _id: 5 }, u: [{ $set: { n: 5 } }], upsert: true },
        { q: {}, u: { $wrong: {} } },
      ],
    },
    { findAndModify: 'a', query: { n: 4 }, update: { $inc: { n: 2 } }, new: true },
    { find: 'a', sort: { n: -1 }, collation: { locale: 'fr' }, readConcern: { level: 'majority' } },
    { find: 'a', hint: 'none' },
    { find: 'a', unknown: 1 },
    { find: 'missing' },
    { count: 'a' },
    { distinct: 'a', key: 'n' },
    pipe({ $lookup: { from: 'a', pipeline: [{ $count: 'n' }], as: 'b' } }, { $facet: { x: [{ $unionWith: 'a' }] } }),
    pipe({ $project: { n: 1 } }, { $out: 'b' }),
    pipe({ $merge: { into: 'b', whenMatched: [{ $set: { merged: true } }] } }),
    pipe({ $nothing: {} }),
    pipe({ $match: {}, $limit: 1 }),
    { aggregate: 1, pipeline: [{ $documents: [{ a: 1 }] }], cursor: {} },
    {
      mapReduce: 'a',
      map: 'function () { emit(1, this.n) }',
      reduce: 'function (_, ns) { return Array.sum(ns) }',
      out: { inline: 1 },
    },
    { create: 'v', viewOn: 'b', pipeline: [{ $match: { merged: true } }] },
    { find: 'v' },
    { collMod: 'a', validationLevel: 'moderate' },
    { listCollections: 1, filter: { name: 'a' } },
    { listIndexes: 'a' },
    { listIndexes: 'missing' },
    { getMore: BSON.Long.fromNumber(5), collection: 'a' },
    { killCursors: 'a', cursors: [BSON.Long.fromNumber(5)] },
    { delete: 'a', deletes: [{ q: { n: 5 }, limit: 1 }] },
    { dropIndexes: 'a', index: 'n' },
    { drop: 'v' },
    { buildInfo: 1 },
    { nothing: 1 },
  ];
  const replies = await compare(t, (url) =>
    using(url, {}, async (client) => {
      const replies = [];
      for (const command of commands) replies.push(await client.db().command(command).catch(failure));
      return replies;
    }),
  );
  t.has(replies[3], { n: 2, writeErrors: [{ code: 11000 }, { code: 121 }] });
});

t.test(
  'the Node driver has sessions, transactions, change streams, bulk writes and GridFS, with the Stable API',
  async (t) => {
    const seen = await compare(t, (url) =>
      using(url, { serverApi: { version: '1', strict: true } }, async (client) => {
        const things = await client.db().createCollection<any>('things');
        const stream = things.watch([], { maxAwaitTimeMS: 300 });
        const nothingYet = await stream.tryNext();
        const [first, second] = [client.startSession(), client.startSession()];
        first.startTransaction();
        await things.insertOne({ _id: 1 }, { session: first });
        const unseen = await things.countDocuments();
        second.startTransaction();
        const conflict = await things.insertOne({ _id: 1 }, { session: second }).catch(failure);
        await second.abortTransaction();
        await first.commitTransaction();
        const event = await stream.next();
        await stream.close();
        await things.insertOne({ _id: 2 });
        const resumed = await things.watch([], { resumeAfter: event._id }).next();

        const namespace = things.namespace;
        const bulk = await client.bulkWrite(
          [
            { name: 'insertOne', namespace, document: { _id: 3 } },
            { name: 'deleteOne', namespace, filter: { _id: 2 } },
          ],
          { verboseResults: true },
        );
        await things.insertMany(Array.from({ length: 3000 }, (_, n) => ({ _id: n + 10, text: 'x'.repeat(500) })));
        const bucket = new GridFSBucket(client.db());
        await pipeline(Readable.from([Buffer.alloc(1 << 20, 'file')]), bucket.openUploadStream('a'));
        return {
          nothingYet,
          unseen,
          conflict,
          event,
          resumed,
          bulk: [bulk.insertedCount, [...bulk.deleteResults!]],
          read: (await things.find({}, { batchSize: 700, session: first }).toArray()).length,
          file: (await buffer(bucket.openDownloadStreamByName('a'))).equals(Buffer.alloc(1 << 20, 'file')),
          strict: await client.db().command({ buildInfo: 1 }).catch(failure),
        };
      }),
    );
    t.has(seen, {
      unseen: 0,
      conflict: { labels: ['TransientTransactionError'] },
      read: 3002,
      file: true,
      strict: { code: 323 },
    });
  },
);

t.test('a write that is retried on another connection takes effect once, and a tailable cursor waits', async (t) => {
  const seen = await compare(t, (url) =>
    using(url, { minPoolSize: 2 }, async (client) => {
      const log = await client.db().createCollection<any>('log', { capped: true, size: 4096 });
      await log.insertOne({ _id: 1, n: 0 });
      const session = client.startSession();
      const update = {
        update: 'log',
        updates: [{ q: {}, u: { $inc: { n: 1 } } }],
        txnNumber: BSON.Long.fromNumber(1000),
      };
      await Promise.all([1, 2].map(() => client.db().command(update, { session })));
      const tail = log.find({}, { tailable: true, awaitData: true });
      const [first, none] = [await tail.next(), await tail.tryNext()];
      const [second] = await Promise.all([
        tail.next(),
        client.db().command({ insert: 'log', documents: [{ _id: 2 }] }),
      ]);
      return [first, none, second];
    }),
  );
  t.same(seen, [{ _id: 1, n: 1 }, null, { _id: 2 }]);
});

t.test(
  'Mongoose makes its collections and indexes in the workspace, and starts on a tenant with autoIndex on',
  async (t) => {
    async function start(url: string) {
      const connection = await mongoose.createConnection(url).asPromise();
      t.teardown(() => connection.close());
      const person = new mongoose.Schema({
        email: { type: String, unique: true },
        bio: String,
        seen: { type: Date, expires: 60 },
      });
      person
        .index({ email: 1, bio: 'text' })
        .index({ bio: 1 }, { sparse: true, collation: { locale: 'en', strength: 2 } });
      const timeseries = { timeField: 'at', metaField: 'source' };
      const models = {
        Person: connection.model('Person', person),
        Line: connection.model('Line', new mongoose.Schema({ text: String }, { capped: { size: 1000, max: 5 } })),
        Reading: connection.model(
          'Reading',
          new mongoose.Schema({ at: Date, source: String }, { timeseries, expireAfterSeconds: 600 }),
        ),
      };
      await Promise.all(Object.values(models).map((model) => model.init()));
      return { connection, ...models };
    }
    const url = await workspace('people', 'tenant');
    await start(url);
    await using(url, {}, (client) =>
      pipeline(Readable.from(['a'.repeat(600_000)]), new GridFSBucket(client.db()).openUploadStream('a')),
    );
    t.ok(JSON.stringify(await account.get('/workspaces/people/diff')).length < 20_000, 'the diff lacks the file');
    t.equal((await account.deploy('people')).status, 'completed');
    const tenant = trusting((await account.tenant('acme', 'people')).url);
    const { connection, Person, Reading } = await start(tenant);
    await connection.transaction((session) => Person.create([{ email: 'a@example.com' }], { session }));
    await t.rejects(Person.create({ email: 'a@example.com' }), { code: 11000 });
    await Reading.create({ at: new Date(), source: 'a' });
    t.same(await Person.diffIndexes(), { toDrop: [], toCreate: [] });
    await using(tenant, {}, async (client) => {
      const bucket = new GridFSBucket(client.db());
      await pipeline(Readable.from(['mine']), bucket.openUploadStream('b'));
      t.equal(String(await buffer(bucket.openDownloadStreamByName('b'))), 'mine');
    });
    const folder = scratchFolder();
    await output(tool('mongodump'), ['--uri', tenant, '--out', folder]);
    t.match(readFileSync(join(folder, 'people__acme/people.bson'), 'latin1'), 'a@example.com');
  },
);

t.test('PyMongo', async (t) => {
  programPath('pymongo');
  const script = join(import.meta.dirname, 'clients/session.py');
  const seen = await compare(t, async (url) =>
    JSON.parse(await output('/usr/bin/python3', [script], { MONGODB_URL: url })),
  );
  t.has(seen, { bulk: [1, 1, 11000], event: { _id: 'committed' }, unacknowledged: 1, file: 600_000 });
});

t.test('mongosh', async (t) => {
  const script = `
    db.shell.insertMany([{ _id: 1 }, { _id: 2 }]);
    const stream = db.shell.watch().disableBlockWarnings();
    const session = db.getMongo().startSession();
    session.withTransaction(() => session.getDatabase(db.getName()).shell.deleteOne({ _id: 1 }));
    print(JSON.stringify({
      version: db.version(),
      found: db.shell.find().toArray(),
      event: stream.next().operationType,
      count: db.shell.stats().count,
      plan: db.shell.find({ _id: 2 }).explain().queryPlanner.winningPlan.stage,
      listed: db.getCollectionNames().includes('shell'),
    }))`;
  const env = { HOME: scratchFolder(), MONGOSH_FORCE_DISABLE_TELEMETRY_FOR_TESTING: '1' };
  const seen = await compare(t, async (url) =>
    JSON.parse(await output(programPath('mongosh'), [url, '--quiet', '--eval', script], env)),
  );
  t.has(seen, { found: [{ _id: 2 }], event: 'delete', count: 1, listed: true });
});

t.test('mongodump and mongorestore', async (t) => {
  const seen = await compare(t, async (url) => {
    const folder = scratchFolder();
    await using(url, {}, async (client) => {
      const series = await client.db().createCollection('series', { timeseries: { timeField: 'at' } });
      await series.insertMany([{ at: new Date(0) }, { at: new Date(1) }]);
    });
    await output(tool('mongodump'), ['--uri', url, '--out', folder]);
    await output(tool('mongorestore'), ['--uri', url, '--drop', join(folder, nameOf(url))]);
    const dumped = readFileSync(join(folder, nameOf(url), 'things.bson')).toString('base64');
    return using(url, {}, async (client) => ({
      dumped,
      restored: await client.db().collection('things').countDocuments(),
      measurements: await client.db().collection('series').countDocuments(),
      indexes: await client.db().collection('python').indexes(),
    }));
  });
  t.has(seen, { restored: 3002, measurements: 2, indexes: [{ name: '_id_' }, { unique: true }] });
});
