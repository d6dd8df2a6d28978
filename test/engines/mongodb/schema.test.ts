import { Double, Long } from 'mongodb';
import t from 'tap';
import { all, contentsOf, newBlueprint, open } from './blueprints.js';
import { startNode } from './support.js';

const node = await startNode(t);
const account = await node.signUp();
const schemaOf = (db: any) => contentsOf(db, { documents: false });

t.test('all that a driver defines in the workspace reaches old and new tenants, and travels in a bundle', async (t) => {
  const app = await newBlueprint(t, node, account, 'db.createCollection("people")');
  const old = await app.tenant('old', { people: [{ _id: 1, name: 'Ada' }] });
  const db = await open(t, app.url);
  const validator = {
    $jsonSchema: { required: ['total'], properties: { total: { maximum: Long.fromString('9007199254740993') } } },
  };
  await db.createCollection('orders', {
    validator,
    validationLevel: 'moderate',
    collation: { locale: 'de', strength: 2 },
  });
  await db.createCollection('log', { capped: true, size: 65_536, max: 100 });
  await db.createCollection('readings', { timeseries: { timeField: 'at', metaField: 'of' }, expireAfterSeconds: 3600 });
  await db.createCollection('packed', { clusteredIndex: { key: { _id: 1 }, unique: true } });
  await db.createCollection('large', {
    viewOn: 'orders',
    pipeline: [{ $match: { total: { $gt: 9 }, code: /^a/i } }],
    collation: { locale: 'de', strength: 2 },
  });
  await db.collection('orders').createIndexes([
    { key: { code: 1 }, unique: true, partialFilterExpression: { open: true } },
    { key: { note: 'text' }, weights: { note: 3 }, collation: { locale: 'simple' } },
    { key: { at: 1 }, expireAfterSeconds: 60 },
    {
      key: new Map([
        ['year', 1],
        ['2026', -1],
      ]) as any,
    },
  ]);
  await db.command({ collMod: 'orders', index: { name: 'at_1', expireAfterSeconds: 90 } });
  await db.collection('implied').createIndex({ a: 1 });
  await db.collection('implied').dropIndex('a_1');
  await db.collection('größe.files').insertOne({ test: true });
  await db.collection('upserted').updateOne({}, { $set: { a: 1 } }, { upsert: true });
  await db.collection('never').updateOne({}, { $set: { a: 1 } });
  await db.collection('people').rename('persons');
  t.match(await app.deploy(), { status: 'completed', completed_tenants: 1 });

  const fresh = await app.tenant('new');
  const wanted = await schemaOf(await app.direct());
  t.equal(Object.keys(wanted).length, 9);
  t.strictSame([await schemaOf(old.db), await schemaOf(fresh.db)], [wanted, wanted]);
  t.same([await all(old.db, 'persons'), await all(old.db, 'größe.files')], [[{ _id: 1, name: 'Ada' }], []]);
  const { tables } = await account.get(`${app.path}/schema`);
  t.match(
    tables.find(({ name }: any) => name === 'orders'),
    {
      type: 'collection',
      definition: /"maximum":{"\$numberLong":"9007199254740993"}/,
      columns: [
        { name: '_id', primary_key: true },
        { name: 'total', nullable: false },
      ],
      indexes: [
        { name: 'at_1' },
        { unique: true },
        { columns: ['note'] },
        { definition: /"key":{"year":1,"2026":-1}/ },
      ],
    },
  );
  const [listed] = (
    await old.db.command({ listIndexes: 'orders' }, { fieldsAsRaw: { firstBatch: true } })
  ).cursor.firstBatch.filter((index: Buffer) => index.includes('2026'));
  t.ok(listed.indexOf('year') < listed.indexOf('2026'));

  await old.db.collection('orders').dropIndex('at_1');
  await old.db.createCollection('stray');
  await old.db.command({ collMod: 'log', cappedMax: 5 });
  t.match(await app.drift(), [
    { drifted: false },
    { differences: [/collection log is .*"max":5/, 'index orders.at_1 is missing', 'collection stray is extra'] },
  ]);

  const bundle = await account.get(`/blueprints/${app.name}/bundle`);
  const other = await newBlueprint(t, node, account);
  const load = (given: object) => account.call('POST', `${other.path}/bundle`, { bundle: given });
  for (const sql of ['{"drop":"_tenantry"}', '{"dropDatabase":1}', '{"drop":"a","$db":"admin"}', 'process.exit()']) {
    const spoiled = structuredClone(bundle.bundle);
    spoiled.versions[0].steps[0].sql = sql;
    t.has(await load(spoiled), { status: 400 }, sql);
  }
  t.match(await load(bundle.bundle), { status: 200 });
  t.strictSame([await schemaOf(await other.direct()), await other.queued()], [wanted, []]);
});

t.test('what changed nothing, failed or was rolled back is not captured', async (t) => {
  const app = await newBlueprint(t, node, account, 'db.a.createIndex({ n: 1 }, { unique: true })');
  await app.tenant();
  const db = await open(t, app.url);
  const a = db.collection<any>('a');
  await db.createCollection('a');
  await a.createIndex({ n: 1 }, { unique: true });
  await db.collection('none').drop();
  await t.rejects(a.createIndex({ other: 1 }, { name: 'n_1' }));
  t.same(await app.queued(), []);

  await db.client.withSession(async (session) => {
    session.startTransaction();
    await db.collection('aborted').insertOne({}, { session });
    await session.abortTransaction();
    await session.withTransaction(async () => {
      await db.collection<any>('committed').insertOne({ _id: 1 }, { session });
      await a.deleteMany({ n: 9 }, { session });
    });
  });
  await t.rejects(
    a.insertMany(
      [1, 1, 2].map((n, _id) => ({ _id, n })),
      { ordered: false },
    ),
  );
  await db.client.bulkWrite([
    { name: 'updateMany', namespace: `${db.databaseName}.a`, filter: {}, update: { $set: { x: new Double(1) } } },
  ]);
  await db.collection('files').insertOne({ data: Buffer.alloc(2 ** 21) });
  t.same(await app.queued(), [{ create: 'committed' }, { create: 'files' }]);
  const steps = (await app.diff()).data_steps;
  t.match(
    steps.map(({ statement }: any) => statement),
    [
      '{"insert":"committed","documents":[{"_id":1}]',
      '{"delete":"a","deletes":[{"q":{"n":9},"limit":0}]',
      '"documents":[{"_id":0,"n":1},{"_id":2,"n":2}]',
      '{"update":"a","updates":[{"q":{},"u":{"$set":{"x":1.0}},"multi":true}]',
      '{"insert":"files"}',
    ],
  );
  t.has(await account.call('POST', `${app.path}/diff/${steps[4].id}/keep`, {}), {
    status: 400,
    body: { reason: 'incomplete_data_step' },
  });
});

t.test('a change that went past the proxy fails the proof, and one that is taken off the queue is named', async (t) => {
  const app = await newBlueprint(t, node, account, 'db.createCollection("a"); db.a.createIndex({ n: 1 })');
  const direct = await app.direct();
  await direct.collection('a').createIndex({ hidden: 1 });
  t.match(await app.tryDeploy(), {
    status: 409,
    body: { reason: 'schema_mismatch', differences: ['index a.hidden_1 is extra'] },
  });
  await direct.collection('a').dropIndex('hidden_1');
  await account.delete(`${app.path}/diff/${(await app.diff()).changes[1].id}`);
  t.match(await app.deploy(), { warnings: [/taken off the queue/, /index a.n_1 is extra/] });
});

t.test('a backfill stops sealing until it is decided, and the diff warns of what is lost', async (t) => {
  const app = await newBlueprint(t, node, account, 'db.createCollection("users"); db.createCollection("old")');
  const a = await app.tenant('a', { users: [{ _id: 1, first: 'Ada', last: 'Byron' }], old: [{ _id: 7, n: 1 }] });
  await app.run(`db.users.updateOne({ _id: 5 }, { $set: { name: 'only a test' } })
    db.users.updateMany({}, [{ $set: { name: { $concat: ['$first', ' ', '$last'] } } }])
    db.runCommand({ collMod: 'users', validator: { $jsonSchema: { required: ['name'] } } })
    db.users.createIndex({ name: 1 }, { unique: true }); db.users.createIndex({ at: 1 }, { expireAfterSeconds: 24 * 3600 })`);
  const { data_steps } = await app.diff();
  t.match(data_steps, [{ blocks_sealing: false }, { blocks_sealing: true }]);
  t.has(await app.tryDeploy(), { status: 409, body: { reason: 'undecided_data_steps' } });
  await account.delete(`${app.path}/diff/${data_steps[0].id}`);
  await account.post(`${app.path}/diff/${data_steps[1].id}/keep`, {});
  await app.step('db.users.updateMany({}, { $unset: { first: 1, last: 1 } })');
  await app.run('db.createCollection("new")');
  await app.step(
    'db.old.aggregate([{ $set: { n: { $add: ["$n", NumberLong("9007199254740993")] } } }, { $out: "new" }])',
  );
  await app.run('db.old.drop()');
  t.match((await app.diff()).changes, [
    { warnings: { length: 0 } },
    { warnings: [/are not checked/], loses_data: false },
    { warnings: [/duplicates/] },
    { warnings: [/over 86400 seconds old/], loses_data: true },
    { warnings: [/removes fields/], loses_data: true },
    { warnings: { length: 0 } },
    { warnings: { length: 0 } },
    { warnings: [/drops collection old/], loses_data: true },
  ]);
  t.match(await app.deploy(), { status: 'completed' });
  t.same(
    [await all(a.db, 'users'), String((await all(a.db, 'new'))[0].n)],
    [[{ _id: 1, name: 'Ada Byron' }], '9007199254740994'],
  );

  for (const [statement, error] of [
    ['db.users.find()', /cannot be a data step/],
    ['db.users.drop()', /cannot be a data step/],
    ['db.user.deleteMany({})', /there is no collection user/],
    ['db._tenantry.deleteMany({})', /must not name _tenantry/],
    ['db.users.aggregate([{ $unionWith: "_tenantry" }, { $out: "new" }])', /must not name _tenantry/],
    ['db.users.aggregate([{ $out: { db: "admin", coll: "x" } }])', /must not name a database/],
    ['db.users.aggregate([{ $merge: { into: "new", whenMatched: [{ $set: { n: 1 } }] } }])', /can be repeated/],
    ['db.users.insertOne({})', /failed validation/],
    ['// nothing', /must hold a statement/],
  ] as const) {
    t.match(await account.call('POST', `${app.path}/diff`, { statement }), { status: 400, body: { error } }, statement);
  }
  t.same(await app.queued(), []);
});

t.test('a pending change is reverted exactly, or not at all', async (t) => {
  const app = await newBlueprint(
    t,
    node,
    account,
    'db.a.insertOne({ _id: 1 }); db.a.createIndex({ n: 1 }); db.createCollection("b")',
  );
  await app.tenant();
  const direct = await app.direct();
  const before = await contentsOf(direct);
  await app.run(`db.b.drop(); db.a.dropIndex({ n: 1 }); db.runCommand({ collMod: 'a', validator: { n: 1 } });
    db.a.renameCollection('c'); db.c.createIndex({ m: 1 })`);
  const [drop, ...changes] = (await app.diff()).changes;
  const revert = ({ id }: any) => account.call('POST', `${app.path}/diff/${id}/revert`);
  t.has(await revert(drop), { status: 409, body: { reason: 'irreversible' } });
  t.has(await revert(changes[2]), { status: 409, body: { reason: 'later_change_depends' } });
  for (const change of changes.reverse()) t.has(await revert(change), { status: 200 }, change.statement);
  t.strictSame([await contentsOf(direct), await app.queued()], [{ a: before.a }, [{ drop: 'b' }]]);
});
