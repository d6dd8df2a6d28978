import { once } from 'node:events';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { Binary, deserialize, Timestamp, UUID } from 'bson';
import t from 'tap';
import { sizeOf } from '../../../admin/engines/mongodb/databases/size.js';
import { randomHex } from '../../../shared/secrets/tokens.js';
import { withParts } from '../../support/postgres.js';
import { startTenantry } from '../../support/tenantry.js';
import { until } from '../../support/wait.js';
import { markOverQuota } from '../quota.js';
import {
  bodySection,
  connectRaw,
  frame,
  joined,
  message,
  nested,
  plainLogin,
  query,
  sequenceSection,
} from './packets.js';
import { connect, physicalUrl } from './support.js';

const env = { TENANTRY_FAILED_LOGIN_LIMIT: '1000', TENANTRY_LOGIN_TIMEOUT_MS: '3000' };
const node = await startTenantry(t, { env });
const account = await node.signUp();
const open = async (t: any, url: string, options = {}) => {
  const client = await connect(url, options);
  t.teardown(() => client.close());
  return client;
};
const raw = async (t: any, url: string, source?: string | null) => {
  const client = await connectRaw(url, source);
  t.teardown(() => client.socket.destroy());
  return client;
};

const { connection_string: workspace } = await account.post('/workspaces', {
  name: 'app',
  database: 'mongodb',
  mode: 'tenant',
});
const schema = (await open(t, workspace)).db();
await schema.createCollection('items');
await schema.createCollection('notes', { validator: { title: { $type: 'string' } } });
await schema.collection('notes').createIndexes([
  { key: { title: 1 }, unique: true, partialFilterExpression: { draft: false } },
  { key: { title: 'text', body: 'text' }, weights: { title: 3 } },
  { key: { at: 1 }, expireAfterSeconds: 0 },
]);
await account.deploy('app');
const [acme, bolt] = [(await account.tenant('acme', 'app')).url, (await account.tenant('bolt', 'app')).url];
const rootUrl = await physicalUrl(node, workspace);
const root = await open(t, rootUrl);
await root
  .db('app__bolt')
  .collection('items')
  .insertMany([{ secret: 1 }, { secret: 2 }]);

const newKey = (role: string, scope_values: string[]) =>
  account.post('/apikeys', { name: 'key', role, scope_type: 'tenant', scope_values });
const withKey = (url: string, key: any) => withParts(url, { password: key.proxy_password });
const reader = withKey(acme, await newKey('read', ['acme']));
const newSession = () => ({ id: new UUID() });
const operations = (match: object, options = {}) =>
  root
    .db('admin')
    .aggregate([{ $currentOp: { allUsers: true, ...options } }, { $match: match }])
    .toArray();
const backends = async () => (await operations({ appName: 'tenantry-proxy' }, { idleConnections: true })).length;
const SLOW = { find: 'items', filter: { $where: 'sleep(60000)' } };
const slowOnes = async () => (await operations({ ns: 'app__acme.items', op: { $in: ['query', 'update'] } })).length;

/** On the route itself, which is quicker than a deployment. */
async function withSettings(t: any, settings: object) {
  const set = async (value: object) => {
    await node.catalog("UPDATE routes SET settings = $1 WHERE name = 'app__acme'", [value]);
    // A reply to a change waits until the node has heard of all before it.
    await newKey('read', ['acme']);
  };
  const [{ settings: before }] = await node.catalog("SELECT settings FROM routes WHERE name = 'app__acme'");
  await set({ ...before, ...settings });
  t.teardown(() => set(before));
}

t.test('monitors are greeted in either form, need no backend, and outlast the time to log in', async (t) => {
  const [monitor, silent] = [await raw(t, acme, null), await raw(t, acme, null)];
  const before = await backends();
  const greeting = await monitor.send(query({ $query: { isMaster: 1, helloOk: true, compression: ['zlib'] } }));
  t.has(greeting, { ok: 1, ismaster: true, helloOk: true, logicalSessionTimeoutMinutes: 30 });
  t.notMatch(Object.keys(greeting).join(), /hosts|\bme\b|primary|compression/);
  t.has(await monitor.run({ find: 'items' }), { code: 13, errmsg: 'Command find requires authentication' });
  t.equal(await backends(), before);
  t.test('later', async (t) => {
    await silent.closed;
    t.has(await monitor.run({ hello: 1 }), { isWritablePrimary: true });
  });
});

t.test('a login needs TLS, PLAIN and a password that opens the database', async (t) => {
  const plain = net.connect(Number(new URL(acme).port), '127.0.0.1').end(query({ isMaster: 1 }));
  t.match(deserialize((await once(plain, 'data'))[0].subarray(36)), { ok: 0, errmsg: /tls=true/ });
  await t.rejects(connect(withParts(acme, { search: '?tls=true' })), { code: 18, message: /authMechanism=PLAIN/ });
  const wrong = [{ password: 'wrong' }, { username: 'nobody' }, { pathname: '/app__bolt' }, { pathname: '/none' }];
  for (const parts of wrong) {
    t.has((await raw(t, withParts(acme, parts))).login, { code: 18, errmsg: 'Authentication failed.' });
  }
  for (const source of ['$external', 'admin']) {
    t.has(await (await raw(t, acme, source)).run({ count: 'items' }), { ok: 1 }, source);
  }
  const { username, password } = new URL(acme);
  const [asText, login] = [await raw(t, acme, null), plainLogin(username, password, '$external')];
  t.has(await asText.run({ ...login, payload: login.payload.toString('base64') }), { ok: 1, done: true });
  const discovering = await open(t, withParts(acme, { search: '?authMechanism=PLAIN&tls=true' }), {
    directConnection: false,
  });
  t.has(await discovering.db().command({ connectionStatus: 1 }), {
    authInfo: { authenticatedUsers: [{ user: username }] },
  });
});

t.test("with a key for several databases, a connection's first command picks one", async (t) => {
  const url = withKey(acme, await newKey('write', ['acme', 'bolt']));
  const [client, other, third] = [
    await raw(t, url, '$external'),
    await raw(t, url, '$external'),
    await raw(t, url, '$external'),
  ];
  t.has(await client.run({ ping: 1, $db: 'admin' }), { ok: 1 });
  t.has(await client.run({ count: 'items', $db: 'app_workspace' }), { code: 13 });
  t.has(await client.run({ count: 'items', $db: 'app__bolt' }), { n: 2 });
  t.has(await client.run({ count: 'items', $db: 'app__acme' }), { code: 13 });

  const transaction = { lsid: newSession(), txnNumber: 1n, autocommit: false };
  t.has(await third.run({ commitTransaction: 1, ...transaction, $db: 'admin' }), { code: 13 });
  await client.run({
    insert: 'notes',
    documents: [{ title: 'a' }],
    ...transaction,
    startTransaction: true,
    $db: 'app__bolt',
  });
  t.has(await other.run({ commitTransaction: 1, ...transaction, $db: 'admin' }), { ok: 1 });
  t.equal(await root.db('app__bolt').collection('notes').countDocuments(), 1);
});

t.test('roles hold, and a tenant refuses DDL and whatever would make a collection', async (t) => {
  const [client, read] = [await raw(t, acme), await raw(t, reader)];
  const pipe = (stage: object) => ({ aggregate: 'items', pipeline: [stage], cursor: {} });
  for (const command of [
    { insert: 'items', documents: [{}] },
    { delete: 'items', deletes: [] },
    pipe({ $merge: 'items' }),
  ]) {
    t.match(await read.run(command), { code: 13, errmsg: /role read/ });
  }
  const bulk = (op: object) => ({ bulkWrite: 1, ops: [op], nsInfo: [{ ns: 'app__acme.fresh' }], $db: 'admin' });
  for (const command of [
    { create: 'fresh' },
    { create: 'items', capped: true, size: 4096 },
    { create: 'notes', validator: {} },
    { createIndexes: 'items', indexes: [{ key: { a: 1 }, name: 'a' }] },
    { createIndexes: 'notes', indexes: [{ key: { title: 1 }, name: 'title_1' }] },
    { createIndexes: 'notes', indexes: [{ key: { title: 'text' }, name: 'text' }] },
    { createIndexes: 'notes', indexes: [{ key: { at: 1 }, name: 'at_1', expireAfterSeconds: 5 }] },
    { drop: 'items' },
    { dropIndexes: 'notes', index: '*' },
    { collMod: 'notes', validationLevel: 'off' },
    { renameCollection: 'app__acme.items', to: 'app__acme.fresh', $db: 'admin' },
    { insert: 'notes', documents: [{}], bypassDocumentValidation: 1 },
    { insert: 'fresh', documents: [{}] },
    {
      update: 'fresh',
      updates: [
        { q: {}, u: {} },
        { q: {}, u: {}, upsert: true },
      ],
    },
    { findAndModify: 'fresh', update: {}, upsert: true },
    { mapReduce: 'items', map: 'function () {}', reduce: 'function () {}', out: 'fresh' },
    pipe({ $out: 'fresh' }),
    pipe({ $merge: { into: { db: 'app__acme', coll: 'fresh' } } }),
    bulk({ insert: 0, document: {} }),
    bulk({ update: 0, filter: {}, updateMods: {}, upsert: true }),
  ]) {
    t.match(
      await client.run(command),
      { code: 13, errmsg: /^DDL not allowed.*tenantry deploy app/ },
      JSON.stringify(command),
    );
  }
  const { cursor } = await client.run({ listIndexes: 'notes' });
  for (const command of [
    { create: 'notes' },
    { create: 'notes', capped: false, validator: { title: { $type: 'string' } } },
    { createIndexes: 'notes', indexes: cursor.firstBatch },
    {
      createIndexes: 'notes',
      indexes: [{ key: { title: 'text', body: 'text' }, weights: { title: 3 }, background: true }],
    },
    { update: 'fresh', updates: [{ q: {}, u: {} }] },
    { findAndModify: 'fresh', remove: true },
    bulk({ delete: 0, filter: {} }),
  ]) {
    t.has(await client.run(command), { ok: 1 }, JSON.stringify(command));
  }
  t.has(await read.run({ create: 'items' }), { ok: 1 });
  t.same(await root.db('app__acme').listCollections({ name: 'fresh' }).toArray(), []);
});

t.test('allow_new_collections lets writers make collections, and change none', async (t) => {
  await withSettings(t, { allow_new_collections: true });
  const client = await raw(t, acme);
  const index = (name: string) => ({
    createIndexes: name,
    indexes: [{ key: { a: 1 }, name: 'a' }],
    lsid: newSession(),
  });
  for (const command of [
    { insert: 'one', documents: [{}] },
    { create: 'two', capped: true, size: 4096 },
    index('three'),
  ]) {
    t.has(await client.run(command), { ok: 1 });
  }
  t.has(await client.run(index('items')), { code: 13 });
  t.has(await (await raw(t, reader)).run({ create: 'four' }), { code: 13 });
  for (const name of ['one', 'two', 'three']) t.ok(await root.db('app__acme').dropCollection(name));
});

t.test('nothing reaches another database, with the proxy or by roles alone', async (t) => {
  const [victim, lsid] = [await raw(t, bolt), newSession()];
  const { cursor } = await victim.run({ find: 'items', batchSize: 1, lsid });
  const transaction = { lsid: newSession(), txnNumber: 1n, autocommit: false };
  await victim.run({ insert: 'items', documents: [{ _id: 'pending' }], ...transaction, startTransaction: true });
  const [session] = await operations({ 'lsid.id': transaction.lsid.id }, { idleSessions: true });

  const theirs = { db: 'app__bolt', coll: 'items' };
  const pipe = (...pipeline: object[]) => ({ aggregate: 'items', pipeline, cursor: {} });
  const attempts = (mine: string): any[] => [
    { find: 'items', $db: 'app__bolt' },
    { listCollections: 1, $db: 'app__bolt' },
    { find: 'system.users', $db: 'admin' },
    { find: 'oplog.rs', $db: 'local' },
    { find: 'transactions', $db: 'config' },
    { explain: { find: 'items', $db: 'app__bolt' } },
    pipe({ $out: theirs }),
    pipe({ $merge: { into: theirs } }),
    pipe({
      $facet: {
        a: [{ $unionWith: { coll: 'items', pipeline: [{ $lookup: { from: theirs, pipeline: [], as: 'b' } }] } }],
      },
    }),
    { mapReduce: 'items', map: 'function () {}', reduce: 'function () {}', out: { merge: 'items', db: 'app__bolt' } },
    { aggregate: 1, pipeline: [{ $changeStream: { allChangesForCluster: true } }], cursor: {}, $db: 'admin' },
    { aggregate: 1, pipeline: [{ $currentOp: { allUsers: true } }], cursor: {}, $db: 'admin' },
    { aggregate: 1, pipeline: [{ $listLocalSessions: { allUsers: true } }], cursor: {} },
    {
      bulkWrite: 1,
      ops: [{ delete: 1, filter: {} }],
      nsInfo: [{ ns: `${mine}.items` }, { ns: 'app__bolt.items' }],
      $db: 'admin',
    },
    { renameCollection: 'app__bolt.items', to: `${mine}.taken`, $db: 'admin' },
    { renameCollection: `${mine}.items`, to: 'app__bolt.given', $db: 'admin' },
    { dataSize: 'app__bolt.items' },
    { getMore: cursor.id, collection: 'items', lsid },
    { getMore: cursor.id, collection: 'items', lsid, $db: 'app__bolt' },
    { abortTransaction: 1, ...transaction, $db: 'admin' },
    { abortTransaction: 1, ...transaction, lsid: session.lsid, $db: 'admin' },
    { killSessions: [session.lsid], $db: 'admin' },
    { killAllSessions: [], $db: 'admin' },
    { serverStatus: 1, $db: 'admin' },
    { usersInfo: { forAllDBs: true }, $db: 'admin' },
    { createUser: 'me', pwd: 'secret', roles: [] },
  ];
  const harmless = [
    { killCursors: 'items', cursors: [cursor.id] },
    { killSessions: [lsid, transaction.lsid], $db: 'admin' },
  ];
  for (const [url, login] of [
    [acme, 'write'],
    [workspace, 'owner'],
  ] as const) {
    const mine = new URL(url).pathname.slice(1);
    const [proxied, direct] = [await raw(t, url), await open(t, await physicalUrl(node, url, login))];
    // The driver would put its own session in the command's place.
    const bypass = async ({ $db = mine, lsid, ...command }: any) => {
      const session = direct.startSession();
      if (lsid) Object.assign((session as any).serverSession, { id: lsid });
      return direct
        .db($db)
        .command(command, { session })
        .catch((error) => ({ ok: 0, code: error.code }));
    };
    for (const command of attempts(mine)) {
      const what = `${mine}: ${Object.keys(command)[0]} ${JSON.stringify(command.pipeline ?? command.$db ?? '')}`;
      t.has(await proxied.run(command), { ok: 0 }, what);
      t.match(await bypass(command), { ok: 0, code: Number }, `by roles, ${what}`);
    }
    for (const command of harmless) await Promise.all([proxied.run(command), bypass(command)]);
    for (const listed of [
      await proxied.run({ listDatabases: 1, $db: 'admin' }),
      await bypass({ listDatabases: 1, $db: 'admin' }),
    ]) {
      t.same(
        listed.databases.map(({ name }: any) => name),
        [mine],
      );
    }
  }
  t.has(await victim.run({ getMore: cursor.id, collection: 'items', lsid }), {
    cursor: { nextBatch: [{ secret: 2 }] },
  });
  t.has(await victim.run({ commitTransaction: 1, ...transaction, $db: 'admin' }), { ok: 1 });
  t.equal(await root.db('app__bolt').collection('items').countDocuments(), 3);
});

t.test("Tenantry's own collection and the server's address stay hidden", async (t) => {
  const client = await raw(t, acme);
  const { cursor } = await client.run({ listCollections: 1, nameOnly: true, authorizedCollections: true });
  t.same(cursor.firstBatch.map(({ name }: any) => name).sort(), ['items', 'notes']);
  const [{ info }]: any[] = await root
    .db('app__acme')
    .listCollections({ name: /^_tenantry/ })
    .toArray();
  t.has(await client.run({ find: info.uuid }), { ok: 0 });
  t.has(await client.run({ delete: '_tenantry', deletes: [{ q: {}, limit: 0 }] }), { code: 13 });

  const stream = await client.run({ aggregate: 1, pipeline: [{ $changeStream: {} }], cursor: {} });
  await root.db('app__acme').collection('_tenantry_test').insertOne({});
  await root
    .db('app__acme')
    .collection('items')
    .insertOne({ _id: 'seen' as any });
  const events = await client.run({ getMore: stream.cursor.id, collection: '$cmd.aggregate', maxTimeMS: 20_000 });
  t.has(events.cursor.nextBatch[0], { documentKey: { _id: 'seen' } });

  const { port } = new URL(rootUrl);
  for (const command of [
    { explain: { find: 'items' } },
    { aggregate: 'items', pipeline: [{ $group: { _id: 1 } }], explain: true },
    { aggregate: 'items', pipeline: [{ $collStats: {} }], cursor: {} },
    { aggregate: 'items', pipeline: [{ $indexStats: {} }, { $project: { copy: '$host' } }], cursor: {} },
  ]) {
    const reply = await client.run(command);
    t.equal(reply.ok, 1);
    t.notMatch(
      JSON.stringify(reply, (_, value) => (typeof value === 'bigint' ? 0 : value)),
      new RegExp(`:${port}\\b`),
    );
  }
});

t.test('a name given twice, and malformed, oversized or deep messages, are refused', async (t) => {
  const client = await raw(t, acme);
  const $db = 'app__acme';
  const aggregate = (stage: Buffer) =>
    joined({ aggregate: 'items', cursor: {}, $db }, nested('pipeline', nested('0', stage), 4));
  const bulk = { bulkWrite: 1, ops: [{ delete: 0, filter: {} }], $db: 'admin' };
  const [mine, theirs] = [{ ns: 'app__acme.items' }, { ns: 'app__bolt.items' }];
  for (const sections of [
    [bodySection(joined({ find: 'items', $db }, { $db: 'app__bolt' }))],
    [bodySection(joined({ find: 'items', $db }, { find: '_tenantry' }))],
    [bodySection(aggregate(nested('$out', joined({ db: $db, coll: 'items' }, { db: 'app__bolt' }))))],
    [bodySection({ ...bulk, nsInfo: [mine] }), sequenceSection('nsInfo', [theirs])],
    [bodySection(bulk), sequenceSection('nsInfo', [mine]), sequenceSection('nsInfo', [theirs])],
    [bodySection(bulk), sequenceSection('nsInfo', [joined(mine, theirs)])],
  ]) {
    t.has(await client.send(message(sections)), { code: 40413 });
  }
  t.has(await client.run(aggregate(joined({ $match: {} }, { $out: 'fresh' }))), { code: 40323 });
  const smuggled = [
    bodySection({ aggregate: 'items', cursor: {}, $db }),
    sequenceSection('pipeline', [{ $out: 'fresh' }]),
  ];
  t.has(await client.send(message(smuggled)), { code: 40415 });

  const nest = (depth: number, wrap: (inner: Buffer) => Buffer) =>
    Array.from({ length: depth }).reduce<Buffer>(wrap, joined({ $match: {} }));
  const deepPipeline = nest(1000, (inner) => nested('$facet', nested('a', nested('0', inner), 4)));
  t.has(await client.run(aggregate(deepPipeline)), { code: 15 });
  const deepFilter = nest(1000, (inner) => nested('a', inner));
  t.has(await client.run(joined({ find: 'items', $db }, nested('filter', deepFilter))), { code: 15 });
  const spoiled = message([bodySection({ find: 'items', $db })]);
  spoiled.writeInt32LE(1000, 31);
  t.has(await client.send(spoiled), { code: 22 });
  t.has(await client.send(query({ find: 'items' })), { code: 352 });
  t.has(await client.send(message([bodySection({ ping: 1, $db }), Buffer.alloc(4)], 1)), { ok: 1 }, 'a checksum');

  const ping = [bodySection({ ping: 1, $db })];
  const claiming = (length: number) =>
    Buffer.concat([Buffer.from(new Int32Array([length]).buffer), message(ping).subarray(4)]);
  for (const source of [undefined, null]) {
    for (const bytes of [
      claiming(48_000_001),
      claiming(-1),
      claiming(16),
      frame(2012, ...ping),
      message([...ping, ...ping]),
      message(ping, 4),
    ]) {
      const other = await raw(t, acme, source);
      t.has(await other.send(bytes), { code: 17 });
      await other.closed;
    }
  }
});

t.test('writes that want no reply run in order, even if their client goes at once', async (t) => {
  const client = await raw(t, acme);
  const insert = (collection: string, n: number) =>
    message(
      [
        bodySection({ insert: collection, writeConcern: { w: 0 }, $db: 'app__acme' }),
        sequenceSection('documents', [{ n }]),
      ],
      2,
    );
  const hundred = Buffer.concat(Array.from({ length: 100 }, (_, n) => insert('items', n)));
  client.socket.write(Buffer.concat([insert('fresh', 0), hundred]));
  const written = { n: { $exists: true } };
  t.has(await client.run({ count: 'items', query: written }), { n: 100 });
  client.socket.end(hundred);
  await until(
    'all have arrived',
    async () => (await root.db('app__acme').collection('items').countDocuments(written)) === 200,
  );
});

t.test('a slow command is stopped on the server, at its time limit or when its client goes', async (t) => {
  const leaving = await raw(t, acme);
  void leaving.run(SLOW);
  await until('it runs', slowOnes, 15_000);
  leaving.socket.destroy();
  await until('it is stopped', async () => !(await slowOnes()), 20_000);

  await withSettings(t, { query_timeout_ms: 300 });
  const client = await raw(t, acme);
  t.match(await client.run({ ...SLOW, maxTimeMS: 100_000 }), { code: 50, errmsg: /query_timeout_ms/ });
  const update = { update: 'items', updates: [{ q: SLOW.filter, u: { $set: { a: 1 } } }] };
  t.has(await client.run(update), { code: 50 });
  t.equal(await slowOnes(), 0);
  t.has(await client.run({ ping: 1 }), { ok: 1 });
});

t.test('limit_wire_rows counts across batches, and max_connections leaves monitors out', async (t) => {
  await withSettings(t, { limit_wire_rows: true, max_rows_per_query: 10, max_connections: 1 });
  const items = (await until('the others have gone', () => open(t, acme, { maxPoolSize: 1 }))).db().collection('items');
  t.equal((await items.find({}, { batchSize: 3, limit: 10 }).toArray()).length, 10);
  for (const batchSize of [3, 100]) await t.rejects(items.find({}, { batchSize }).toArray(), { code: 146 });
  t.match((await raw(t, acme)).login, { code: 365, errmsg: /max_connections/ });
});

t.test('over its quota a tenant reads and deletes, and adds nothing', async (t) => {
  const client = await raw(t, acme);
  const unmark = await markOverQuota(node, 'app__acme');
  const insert = { insert: 'items', documents: [{}] };
  await until('it is refused', async () => (await client.run(insert)).code === 14031);
  t.has(await client.run({ aggregate: 'items', pipeline: [{ $merge: 'items' }], cursor: {} }), { code: 14031 });
  t.has(await client.run({ delete: 'items', deletes: [{ q: { n: 0 }, limit: 1 }] }), { n: 1 });
  t.has(await client.run({ findAndModify: 'items', query: { n: 1 }, remove: true }), { value: { n: 1 } });
  await unmark();
  await until('it writes again', async () => (await client.run(insert)).ok);
});

t.test('deletes win back the room of their index entries', async (t) => {
  const notes = (await open(t, acme)).db().collection('notes');
  const megabytes = async () => (await sizeOf(root.db('app__acme'), 0)) / 2 ** 20;
  const checkpoint = () => root.db('admin').command({ fsync: 1 });
  await notes.insertMany(Array.from({ length: 5000 }, () => ({ _id: randomHex(120), title: 'bulk' })));
  await checkpoint();
  t.ok((await megabytes()) > 2, 'the documents take 1.3 MB, and their index as much');
  await notes.deleteMany({ title: 'bulk' });
  t.ok((await megabytes()) < 0.5, 'at once');
  await checkpoint();
  t.ok((await megabytes()) < 0.5, "and after a checkpoint, which doubles the index's file");
});

t.test('large documents pass both ways, and a client that reads slowly holds the server back', async (t) => {
  const client = await raw(t, acme);
  const blob = new Binary(Buffer.alloc(7 << 20, 'large'));
  t.has(await client.run({ insert: 'items', documents: [{ _id: 'large', blob }] }), { n: 1 });
  client.socket.pause();
  const find = message([bodySection({ find: 'items', filter: { _id: 'large' }, $db: 'app__acme' })]);
  client.socket.write(Buffer.concat([find, find, find]));
  t.has(await (await raw(t, acme)).run({ ping: 1 }), { ok: 1 });
  client.socket.resume();
  for (let n = 0; n < 3; n++)
    t.ok(Buffer.from((await client.read()).cursor.firstBatch[0].blob.buffer).equals(blob.buffer));
  await client.run({ delete: 'items', deletes: [{ q: { _id: 'large' }, limit: 1 }] });
});

t.test('backends are one budget, which neither waiting change streams nor slow commands use up', async (t) => {
  const [{ id, max_backends }] = await node.catalog("SELECT * FROM servers WHERE engine = 'mongodb'");
  await node.operator.patch(`/servers/${id}`, { max_backends: 10 });
  t.teardown(() => node.operator.patch(`/servers/${id}`, { max_backends }));
  const watchers = await Promise.all(Array.from({ length: 30 }, () => raw(t, acme)));
  const events = await Promise.all(
    watchers.map(async (watcher) => {
      const { cursor } = await watcher.run({ aggregate: 'items', pipeline: [{ $changeStream: {} }], cursor: {} });
      return { next: watcher.run({ getMore: cursor.id, collection: 'items', maxTimeMS: 600_000 }) };
    }),
  );
  const [neighbour, writer] = [await raw(t, bolt), await raw(t, acme)];
  t.has(await neighbour.run({ count: 'items' }), { n: 3 });
  t.ok((await backends()) <= 10);
  t.has(await writer.run({ insert: 'items', documents: [{ _id: 'news' }] }), { n: 1 });
  for (const { next } of events) t.has((await next).cursor.nextBatch, [{ documentKey: { _id: 'news' } }]);

  for (const watcher of watchers) void watcher.run(SLOW);
  await until('they run', async () => (await slowOnes()) >= 8, 15_000);
  t.has(await neighbour.run({ count: 'items' }), { n: 3 });
  t.ok((await slowOnes()) <= 10);
  for (const { socket } of watchers) socket.destroy();
  await until('they are stopped', async () => !(await slowOnes()), 30_000);
});

t.test('a hold makes commands wait, and lets an open transaction end', async (t) => {
  const [client, other] = [await raw(t, acme), await raw(t, acme)];
  const hold = (held: boolean) => node.catalog("UPDATE routes SET held = $1 WHERE name = 'app__acme'", [held]);
  const transaction = { lsid: newSession(), txnNumber: 1n, autocommit: false };
  await client.run({ insert: 'items', documents: [{ held: 1 }], ...transaction, startTransaction: true });
  await hold(true);
  const mine = { appName: 'tenantry-proxy', 'effectiveUsers.db': 'app__acme', type: 'op' };
  await until('its backends close', async () => (await operations(mine, { idleConnections: true })).length === 0);
  const waiting = other.run({ count: 'items', query: { held: { $gt: 0 } } });
  t.has(await client.run({ insert: 'items', documents: [{ held: 2 }], ...transaction }), { n: 1 });
  t.has(await client.run({ commitTransaction: 1, ...transaction, $db: 'admin' }), { ok: 1 });
  await hold(false);
  t.has(await waiting, { n: 2 });
});

t.test('a database may have the server keep only so many sessions', async (t) => {
  const [client, other] = [await raw(t, withKey(bolt, await newKey('read', ['bolt']))), await raw(t, bolt)];
  const known = { count: 'items', lsid: newSession() };
  await client.run(known);
  t.has(await client.run({ refreshSessions: Array.from({ length: 50_000 }, newSession) }), { code: 365 });
  t.has(await client.run({ count: 'items', lsid: newSession() }), { code: 365 });
  t.has(await client.run(known), { ok: 1 });
  t.has(await other.run({ count: 'items', lsid: newSession() }), { ok: 1 });
});

t.test('a database may have only so many open cursors, and at its limit still reads what fits a batch', async (t) => {
  const [client, neighbour] = [await raw(t, bolt), await raw(t, acme)];
  const find = { find: 'items', batchSize: 0 };
  const ids = [];
  while (ids.length < 1000) ids.push((await client.run(find)).cursor.id);
  for (const command of [
    find,
    { aggregate: 'items', pipeline: [{ $changeStream: {} }], cursor: {} },
    { listCollections: 1, cursor: { batchSize: 0 } },
    { listIndexes: 'items', cursor: { batchSize: 0 } },
    { bulkWrite: 1, ops: [{ delete: 0, filter: {} }], nsInfo: [{ ns: 'app__bolt.items' }], $db: 'admin' },
  ]) {
    t.match(await client.run(command), { code: 365, errmsg: /1000 open cursors/ }, Object.keys(command)[0]);
  }
  t.equal((await operations({ type: 'idleCursor', ns: /^app__bolt/ }, { idleCursors: true })).length, 1000);
  t.equal((await client.run({ find: 'items' })).cursor.firstBatch.length, 3);
  t.ok((await neighbour.run(find)).cursor.id);
  await client.run({ killCursors: 'items', cursors: ids });
  await until('there is room again', async () => (await client.run(find)).ok);
});

t.test('revocation stops a command and rolls a transaction back', async (t) => {
  const key = await newKey('write', ['acme']);
  const [running, open] = [await raw(t, withKey(acme, key)), await raw(t, withKey(acme, key))];
  const lsid = newSession();
  await open.run({ insert: 'items', documents: [{}], lsid, txnNumber: 1n, autocommit: false, startTransaction: true });
  const transactions = async () => (await operations({ 'lsid.id': lsid.id }, { idleSessions: true })).length;
  t.equal(await transactions(), 1);
  const slow = running.run(SLOW);
  await until('it runs', slowOnes, 15_000);
  await account.delete(`/apikeys/${key.id}`);
  t.match(await slow, { ok: 0, errmsg: /revoked/ });
  await Promise.all([running.closed, open.closed]);
  await until('nothing is left', async () => !(await slowOnes()) && !(await transactions()), 20_000);
});

t.test('logs show the shape of commands and their errors, and no value', async (t) => {
  const client = await raw(t, bolt);
  await client.run({ find: 'people', filter: { email: 'ann@example.com', age: { $in: [41] } }, lsid: newSession() });
  await client.run({ insert: 'items', documents: [{ _id: 'pending', card: '4111' }] });
  const logged = (search: string) =>
    until('it is logged', async () => (await account.get(`/tenants/bolt/logs?search=${search}`)).logs[0], 15_000);
  t.has(await logged('people'), {
    query: '{"find": "people", "filter": {"email": ?, "age": {"$in": [?]}}}',
    success: true,
  });
  t.has(await logged('card'), { query: '{"insert": "items", "documents": [{"_id": ?, "card": ?}]}', success: false });
});

t.test("a client's session follows a move, no retry runs twice, and a change stream says that it cannot", async (t) => {
  const client = await open(t, acme, { maxPoolSize: 4 });
  const [items, session] = [client.db().collection<any>('items'), client.startSession()];
  const stream = items.watch([{ $match: { 'fullDocument.never': true } }]);
  await stream.tryNext();
  const { resumeToken } = stream;
  const { operationTime: before } = await client.db().command({ ping: 1 });
  const retrying = await raw(t, acme);
  const increment = { update: 'items', updates: [{ q: { _id: 'once' }, u: { $inc: { n: 1 } }, upsert: true }] };
  const writes = [
    increment,
    { findAndModify: 'items', query: { _id: 'once' }, update: { $inc: { n: 1 } } },
    { insert: 'items', documents: [{ once: 1 }, { once: 2 }] },
  ].map((write) => ({ ...write, lsid: newSession(), txnNumber: 1n }));
  const transaction = { lsid: newSession(), txnNumber: 1n, autocommit: false };
  const commit = { commitTransaction: 1, ...transaction, $db: 'admin' };
  for (const command of [...writes, { ...increment, ...transaction, startTransaction: true }, commit]) {
    t.has(await retrying.run(command), { ok: 1 });
  }
  const failure = stream.next().catch((error: unknown) => error);
  const add = () => session.withTransaction(() => items.insertOne({ moving: true }, { session }));
  let [moved, added] = [false, 0];
  const writing = (async () => {
    for (; !moved; added++) await add().then(() => sleep(20));
  })();
  await account.patch('/tenants/acme/isolation', { blueprint: 'app', isolation_level: 2 });
  t.has((await account.tenantBecomes('acme', 'ready')).databases, [{ isolation_level: 2 }]);
  moved = true;
  await writing;
  // As if the old server's clock had been a minute ahead.
  session.advanceOperationTime(new Timestamp({ t: Math.floor(Date.now() / 1000) + 60, i: 1 }));
  await add();
  t.equal(await items.countDocuments({ moving: true }, { session }), added + 1);
  t.has(await failure, { code: 286 });

  for (const write of writes) {
    const reply = await retrying.run(write);
    t.same([(reply.writeErrors?.[0] ?? reply).code, reply.errorLabels], [217, undefined], Object.keys(write)[0]);
  }
  t.has(await retrying.run(commit), { ok: 1 });
  t.has(await retrying.run({ ...writes[0], txnNumber: 2n }), { nModified: 1 });
  t.has(await items.findOne({ _id: 'once' }), { n: 4 });
  t.equal(await items.countDocuments({ once: { $exists: true } }), 2);

  for (const options of [{ resumeAfter: resumeToken }, { startAfter: resumeToken }, { startAtOperationTime: before }]) {
    await t.rejects(items.watch([], options).tryNext(), { code: 286, message: /has moved/ });
  }
  const event = await until('a new stream resumes', async () => {
    const fresh = items.watch([], { maxAwaitTimeMS: 50 });
    await fresh.tryNext();
    await items.insertMany([{ resumed: 1 }, { resumed: 2 }]);
    const resumed = items.watch([], { resumeAfter: (await fresh.next())._id });
    return resumed.next().finally(() => Promise.all([fresh.close(), resumed.close()]));
  });
  t.has(event, { fullDocument: { resumed: 2 } });
});
