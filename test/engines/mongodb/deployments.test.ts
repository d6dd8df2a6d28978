import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { type Db, ObjectId } from 'mongodb';
import t from 'tap';
import { ended } from '../../blueprints/fixtures.js';
import { cliUser } from '../../cli/user.js';
import { ROOT, run } from '../../support/programs.js';
import { until } from '../../support/wait.js';
import { all, contentsOf, newBlueprint, open } from './blueprints.js';
import { startNode } from './support.js';

const node = await startNode(t, { env: { TENANTRY_DEPLOY_PATIENCE_MS: '0' } });
const account = await node.signUp();
const ledger = () => ({
  t: [
    { _id: 1, amount: 5, note: 'secret' },
    { _id: 2, amount: 6, note: 'other' },
  ],
});
const amounts = async (db: Db, collection = 't') => (await all(db, collection)).map(({ amount }) => amount);
const retry = async (id: string) => account.post(`/deployments/${id}/retry`).then(() => ended(account, id));

/** A blueprint at 1.1 with tenants a and b. */
async function newFleet(t: any, script = '') {
  const app = await newBlueprint(t, node, account, `db.createCollection('t'); ${script}`);
  return { ...app, a: await app.tenant('a', ledger()), b: await app.tenant('b', ledger()) };
}

/** Opens a transaction that has written to a collection, and gives what ends it. */
async function holding(db: Db, collection: string, filter = {}) {
  const session = db.client.startSession();
  session.startTransaction();
  await db.collection(collection).updateOne(filter, { $set: { held: true } }, { session });
  return () => session.endSession();
}

const running = (db: Db, command: string) =>
  until(`${command} is waiting`, async () => {
    const own = [{ 'command.$db': db.databaseName }, { 'command.to': RegExp(`^${db.databaseName}\\.`) }];
    const filter = { active: true, [`command.${command}`]: { $exists: true }, $or: own };
    return (await db.admin().command({ currentOp: 1, ...filter })).inprog[0]?.opid;
  });

t.test('a deployment gives up a lock that it cannot get, and loses no write that is made meanwhile', async (t) => {
  const { a, b, ...app } = await newFleet(t);
  await app.run('db.runCommand({ collMod: "t", validator: { amount: { $gt: 0 } } })');
  await app.step('db.t.updateMany({}, { $inc: { amount: 1000 } })');
  const release = await holding(a.db, 't');
  const job = await app.deploy();
  t.match(job, { status: 'failed', completed_tenants: 1, errors: [/-a".*time limit/] });
  await release();
  const client = (await open(t, a.url)).collection<any>('t');
  let [done, writes]: [unknown, number] = [undefined, 0];
  const retried = retry(job.job_id).then((result) => {
    done = result;
  });
  for (; !done; writes++) await client.updateOne({ _id: 1 }, { $inc: { amount: 1 } });
  await retried;
  t.match([done, await amounts(a.db)], [{ status: 'completed' }, [1005 + writes, 1006]]);
});

// The limit binds a command's whole time, which a busy machine can pass. No later test is meant to meet it.
t.before(async () => {
  await node.stop();
  await node.start({ TENANTRY_DEPLOY_LOCK_TIMEOUT_MS: '300000' });
});

t.test('a tenant that fails stays where it stopped, and a retry changes no document twice', async (t) => {
  const { a, b, ...app } = await newFleet(t);
  const ids = [...Array(1200).keys()].flatMap((n) => [n + 3, `text ${n}`, new ObjectId()]);
  await b.db.collection<any>('t').insertMany(ids.map((_id) => ({ _id, amount: 1, note: String(_id) })));
  await b.db.collection<any>('t').insertOne({ _id: true, amount: 'secret', note: 'secret' });
  await app.step('db.t.updateMany({}, { $mul: { amount: 10 } })');
  await app.run('db.t.createIndex({ note: 1 }, { unique: true })');
  await app.step('db.t.aggregate([{ $project: { amount: { $add: ["$amount", 1] } } }, { $merge: "t" }])');
  const before = await contentsOf(b.db);
  const failure = { status: 'failed', completed_tenants: 1, errors: [/-b".*Cannot apply \$mul/] };
  t.match(await app.deploy({ dry_run: true }), failure);
  t.strictSame([await contentsOf(b.db), await amounts(a.db)], [before, [5, 6]]);

  const job = await app.deploy();
  t.match(job, failure);
  t.match((await app.drift())[1], { version: '1.1', differences: [/1.2 is partly applied/] });
  t.equal(await b.db.collection('t').countDocuments({ amount: { $gte: 10 } }), 3000);
  await b.db.collection<any>('t').updateOne({ _id: true }, { $set: { amount: 1 } });
  const second = await retry(job.job_id);
  t.match(second, { status: 'failed', errors: [/duplicated in unique index note_1/] });
  t.notMatch(JSON.stringify([job, second]) + node.output, 'secret');
  await b.db.collection<any>('t').updateOne({ _id: true }, { $set: { note: 'mended' } });
  t.match(await retry(job.job_id), { status: 'completed' });
  t.same(
    [await amounts(a.db), await amounts(b.db)],
    [
      [51, 61],
      [51, 61, ...Array(3601).fill(11)],
    ],
  );
  t.match(await app.drift(), Array(2).fill({ version: '1.2', drifted: false }));
});

t.test('a pipeline that fails halfway is not run on its own result, nor from an outdated one', async (t) => {
  const { a, b, ...app } = await newFleet(t, 'db.t.createIndex({ amount: 1 }, { unique: true })');
  await b.db.collection<any>('t').insertMany([
    { _id: 3, amount: 12, stays: true, note: 'c' },
    { _id: 4, amount: 50, note: 'd' },
  ]);
  await app.step(
    `db.t.aggregate([{ $match: { stays: null } }, { $sort: { _id: 1 } }, { $set: { amount: { $multiply: ['$amount', 2] } } }, { $merge: 't' }])`,
  );
  const job = await app.deploy();
  t.same([job.status, await amounts(b.db)], ['failed', [10, 6, 12, 100]]);
  await b.db.collection<any>('t').updateOne({ _id: 2 }, { $set: { amount: 7, note: 'newer' } });
  t.match(await retry(job.job_id), { status: 'completed' });
  t.same(
    [await amounts(a.db), await amounts(b.db)],
    [
      [10, 12],
      [10, 14, 12, 100],
    ],
  );
  t.equal((await all(b.db, 't'))[1].note, 'newer');

  await app.run('db.createCollection("copies"); db.copies.createIndex({ note: 1 }, { unique: true })');
  await app.step('db.t.aggregate([{ $unset: "_id" }, { $merge: "copies" }])');
  await app.step(
    'db.t.aggregate([{ $match: { _id: 1 } }, { $project: { _id: 0, note: 1, first: "yes" } }, { $merge: { into: "copies", on: "note" } }])',
  );
  t.match(await app.deploy(), { status: 'completed' });
  t.match(await a.db.collection('copies').find().sort({ amount: 1 }).toArray(), {
    length: 2,
    0: { amount: 10, first: 'yes' },
  });
});

t.test('a withdrawn version is undone by its inverse or by an undo, except where that would lose data', async (t) => {
  const { a, b, ...app } = await newFleet(
    t,
    `db.createView('v', 't', []); db.createView('gone', 't', [{ $limit: 1 }]);
    db.t.createIndex({ note: 'text' }); db.t.createIndex({ at: 1 }, { expireAfterSeconds: 5 });
    db.createCollection('log', { capped: true, size: 4096 })`,
  );
  const before = await contentsOf(a.db);
  await app.run(`db.createCollection('kinds'); db.createCollection('series', { timeseries: { timeField: 'at' } }); db.gone.drop()
    db.runCommand({ collMod: 't', validator: { amount: { $gt: 0 } }, validationAction: 'warn', index: { name: 'at_1', expireAfterSeconds: 9 } })
    db.runCommand({ collMod: 'log', cappedSize: 8192, cappedMax: 5 }); db.t.dropIndexes(); db.t.renameCollection('ledger')
    db.runCommand({ collMod: 'v', viewOn: 'ledger', pipeline: [{ $limit: 5 }] })`);
  t.match(await app.deploy(), { status: 'completed' });
  await b.db.collection('kinds').insertOne({});
  const written = await contentsOf(b.db);
  t.match((await app.withdraw('1.2')).body, {
    reverted: [a.tenant_id],
    ahead: [b.tenant_id],
    warnings: [/data would be lost, since collection kinds has documents/],
  });
  t.strictSame([await contentsOf(a.db), await contentsOf(b.db)], [before, written]);
  t.match(await app.drift(), [{ version: '1.1', drifted: false }, { version: '1.2' }]);
});

t.test('an undo that fails, by its text or by documents, changes nothing', async (t) => {
  const { a, b, ...app } = await newFleet(t, 'db.t.createIndex({ note: 1 }, { unique: true })');
  const before = await contentsOf(a.db);
  await app.run('db.t.dropIndex("note_1")');
  await app.step('db.t.updateMany({}, { $inc: { amount: 100 } })');
  await app.deploy();
  const undo = ['db.t.updateMany({}, { $inc: { amount: -100 } })', 'db.t.createIndex({ note: 1 }, { unique: true })'];
  t.has(await app.withdraw('1.2', { undo: undo[0] }), { status: 409, body: { reason: 'schema_mismatch' } });
  t.has(await app.withdraw('1.2', { undo: 'db.none.renameCollection("other")' }), {
    status: 409,
    body: { reason: 'undo_failed' },
  });
  t.has(await app.withdraw('1.2', { undo: '{"dropDatabase": 1}' }), { status: 400 });
  await b.db.collection('t').updateMany({}, { $set: { note: 'same' } });
  const ahead = await contentsOf(b.db);
  t.match((await app.withdraw('1.2', { undo })).body, { reverted: [a.tenant_id], warnings: [/duplicated/] });
  t.strictSame([await contentsOf(a.db), await contentsOf(b.db)], [before, ahead]);
});

t.test(
  "a migration that loops over documents ships with --run, and a tenant's own collections are no drift",
  async (t) => {
    const { a, b, ...app } = await newFleet(t);
    await account.post(`${app.path}/settings`, { allow_new_collections: true });
    const { attempt, home } = cliUser({ TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey });
    const script = join(home, 'migrate.cjs');
    writeFileSync(
      script,
      `const { MongoClient } = require(${JSON.stringify(join(ROOT, 'node_modules/mongodb'))});
    MongoClient.connect(process.env.DATABASE_URL, { tlsAllowInvalidCertificates: true }).then(async (client) => {
      const t = client.db().collection('t');
      await t.createIndex({ code: 1 });
      await t.insertOne({ _id: 9, note: 'seed' });
      for (const { _id, note } of await t.find().toArray()) await t.updateOne({ _id }, { $set: { code: [...note].reverse().join('') } });
      await client.close();
    });`,
    );
    t.has(await run(process.execPath, [script], { env: { DATABASE_URL: app.url } }), { code: 0 });
    t.has(await attempt(['deploy', app.name, '--run', `node ${script}`]), { code: 0 });
    t.same(
      (await all(b.db, 't')).map(({ code }) => code),
      ['terces', 'rehto', 'dees'],
    );
    t.strictSame(await contentsOf((await app.tenant('c')).db), await contentsOf(await app.direct()));
    await (await open(t, a.url)).collection('own').insertOne({});
    t.match(await app.drift(), Array(3).fill({ version: '1.2', drifted: false }));
  },
);

t.test(
  'after kill -9, each step has run once, and what the workspace was doing is settled by its schema',
  async (t) => {
    const { a, b, ...app } = await newFleet(t);
    await app.run('db.t.renameCollection("u")');
    await app.step('db.u.updateMany({}, { $inc: { amount: 1 } })');
    const other = await newBlueprint(t, node, account, 'db.ran.insertOne({}); db.lost.insertOne({})');
    await other.tenant();
    const workspace = await other.direct();

    // In both, one change takes effect and one does not, and nobody hears of either.
    const holds = [
      await holding(a.db, 't'),
      await holding(b.db, 't'),
      await holding(workspace, 'ran'),
      await holding(workspace, 'lost'),
    ];
    const { deployment } = await account.post('/deployments', { blueprint_id: app.name });
    const sent = ['db.ran.drop()', 'db.runCommand({ collMod: "lost", validator: { a: 1 } })'].map((text) =>
      other.run(text).catch(() => {}),
    );
    await Promise.all([running(a.db, 'renameCollection'), running(workspace, 'drop')]);
    const lost = [await running(b.db, 'renameCollection'), await running(workspace, 'collMod')];
    node.process.kill('SIGSTOP');
    for (const op of lost) await a.db.admin().command({ killOp: 1, op });
    for (const release of holds) await release();
    await until('it has its new name', async () => (await all(a.db, 'u')).length === 2);
    await until('the collection is gone', async () => (await all(workspace, 'ran')).length === 0);
    await node.kill();
    await Promise.all(sent);

    await node.start();
    t.match(await ended(account, deployment.job_id), { status: 'completed', completed_tenants: 2 });
    t.same([await amounts(a.db, 'u'), await amounts(b.db, 'u')], Array(2).fill([6, 7]));
    t.match(await app.drift(), Array(2).fill({ drifted: false }));
    await until(
      'both are settled',
      async () => (await other.diff()) && (await node.catalog('SELECT FROM captured_statements')).length === 0,
    );
    t.same(await other.queued(), [{ drop: 'ran' }]);
  },
);
