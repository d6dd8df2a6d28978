import { once } from 'node:events';
import { createServer } from 'node:net';
import { dirname, join } from 'node:path';
import t from 'tap';
import { programPath } from '../../../scripts/programs.js';
import { Visitor } from '../../browser/visitor.js';
import { cliUser } from '../../cli/user.js';
import { startBrowser } from '../../support/browser.js';
import { ROOT, run } from '../../support/programs.js';
import { mongodsIn, scratchFolder, signal } from '../../support/scratch.js';
import { until } from '../../support/wait.js';
import { connect, physicalUrl, startNode, withDb } from './support.js';

const node = await startNode(t);
const account = await node.signUp();
const workspace = async (name: string): Promise<string> =>
  (await account.post('/workspaces', { name, database: 'MongoDB', mode: 'control' })).connection_string;
const notesAt = async (url: string) =>
  withDb(await physicalUrl(node, url, 'read'), (db) => db.collection('notes').distinct('body'));
const note = async (url: string, body: string) =>
  withDb(await physicalUrl(node, url, 'owner'), (db) => db.collection('notes').insertOne({ body }));

const atFirst = mongodsIn(node.dataDir);
const [ant, bee] = [await workspace('ant'), await workspace('bee')];
await note(ant, 'ant');
await note(bee, 'bee');

t.test('a server starts with the first workspace', async (t) => {
  t.same([atFirst.length, mongodsIn(node.dataDir).length], [0, 1]);
});

t.test('past the proxy, roles alone keep databases apart', async (t) => {
  const reaching = [
    ['bee_workspace', { find: 'notes' }],
    ['bee_workspace', { insert: 'notes', documents: [{}] }],
    ['bee_workspace', { listCollections: 1 }],
    ['bee_workspace', { dropDatabase: 1 }],
    ['ant_workspace', { aggregate: 'notes', pipeline: [{ $out: { db: 'bee_workspace', coll: 'x' } }], cursor: {} }],
    ['ant_workspace', { grantRolesToUser: 'td_owner', roles: ['dbOwner'] }],
    ['admin', { renameCollection: 'ant_workspace.notes', to: 'bee_workspace.x' }],
    ['admin', { find: 'system.users' }],
    ['admin', { aggregate: 1, pipeline: [{ $changeStream: { allChangesForCluster: true } }], cursor: {} }],
    ['local', { find: 'oplog.rs' }],
  ] as const;
  const beyond = {
    read: [{ insert: 'notes', documents: [{}] }],
    write: [
      { drop: 'notes' },
      { createIndexes: 'notes', indexes: [{ key: { body: 1 }, name: 'body' }] },
      { insert: 'notes', documents: [{}], bypassDocumentValidation: true },
    ],
    owner: [{ profile: 2 }],
  };
  for (const login of ['read', 'write', 'owner'] as const) {
    const client = await connect(await physicalUrl(node, ant, login));
    t.teardown(() => client.close());
    for (const [database, command] of [...reaching, ...beyond[login].map((one) => ['ant_workspace', one] as const)])
      await t.rejects(client.db(database).command(command), { code: 13 }, `${login}: ${JSON.stringify(command)}`);
  }
  const stranger = (await physicalUrl(node, ant)).replace(/\/\/.*@/, '//');
  await t.rejects(
    withDb(stranger, (db) => db.collection('notes').findOne()),
    { code: 13 },
  );
});

t.test("a deleted database leaves nothing, and someone else's of the same name is left alone", async (t) => {
  const url = await workspace('brief');
  await note(url, 'brief');
  const superuser = await connect(await physicalUrl(node, url));
  t.teardown(() => superuser.close());
  const [admin, db] = [superuser.db('admin'), superuser.db()];
  const left = async () => [
    ...(await db.listCollections().toArray()),
    ...(await admin.collection('system.users').find({ db: db.databaseName }).toArray()),
    ...(await admin
      .collection('system.roles')
      .find({ $or: [{ db: db.databaseName }, { role: `td_buckets_${db.databaseName}` }] })
      .toArray()),
  ];
  t.equal((await left()).length, 8);
  await account.delete('/workspaces/brief');
  await until('it is dropped', async () => (await left()).length === 0);

  await db.collection('theirs').insertOne({});
  t.same(await notesAt(await workspace('brief')), []);
  t.equal(mongodsIn(node.dataDir).length, 2, 'the name went to another server');
  t.match(await left(), [{ name: 'theirs' }]);
});

t.test(
  'the command finds the programs, opens mongosh with no password in an argument, and checks the port',
  async (t) => {
    const env = { TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey };
    const { text, attempt } = cliUser({
      ...env,
      HOME: scratchFolder(),
      PATH: `${dirname(programPath('mongosh'))}:${process.env.PATH}`,
    });
    t.match(await text('engines install MongoDB'), /^MongoDB is installed: in /);
    const seen = await text(
      'connect ant -- --quiet',
      "print(db.notes.distinct('body').join('+'), 'in', db.getName(), process.argv.join(' '))\n",
    );
    t.match(seen, /ant in ant_workspace .*--nodb/);
    t.notMatch(seen, new URL(ant).password);
    t.match(await attempt('doctor'), { code: 0, stdout: /MongoDB port .*answers a query/ });
    t.match(await cliUser({ ...env, PATH: scratchFolder() }).attempt('connect ant'), {
      code: 1,
      stderr: /npm install --global mongosh/,
    });
  },
);

t.test('the dashboard makes a workspace, and its ways to connect work', async (t) => {
  const user = await Visitor.loggedIn(t, await startBrowser(t), account);
  await user.open('workspaces');
  await user.press('New workspace');
  await user.fill({ 'Workspace name': 'drawn' });
  await user.choose('Database', 'MongoDB');
  await user.confirm('Create workspace');
  await user.open('workspaces/drawn/connect');
  const env = { NODE_EXTRA_CA_CERTS: join(node.dataDir, 'ca.pem') };
  for (const [tool, db] of [
    ['Node.js', 'db'],
    ['Mongoose', 'mongoose.connection.db'],
  ]) {
    await user.press(tool);
    const input = `${await user.copy('connection string')}\nconsole.log((await ${db}.stats()).db); process.exit();`;
    t.match(
      await run(process.execPath, ['--input-type=module'], { input, env, cwd: ROOT }),
      { stdout: 'drawn_workspace' },
      tool,
    );
  }
});

t.test('a killed server is started again, on another port if its own is taken', async (t) => {
  const { port } = new URL(await physicalUrl(node, ant));
  await node.kill();
  for (const pid of mongodsIn(node.dataDir)) signal(pid, 'SIGKILL');
  const squatter = createServer((socket) => socket.destroy());
  t.teardown(() => squatter.close());
  await until('the port is taken', () =>
    once(squatter.listen(Number(port), '127.0.0.1'), 'listening').catch(() => false),
  );
  await node.start();
  t.not(new URL(await physicalUrl(node, ant)).port, port);
  await note(ant, 'later');
  t.same([await notesAt(ant), await notesAt(bee)], [['ant', 'later'], ['bee']]);
  await node.stop();
  t.same(mongodsIn(node.dataDir), [], 'and they stop with the node');
});
