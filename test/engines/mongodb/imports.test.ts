import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { join } from 'node:path';
import { Decimal128, Double, Long, ObjectId } from 'mongodb';
import t from 'tap';
import { sourceLogin } from '../../../admin/engines/mongodb/imports/login.js';
import { cliUser } from '../../cli/user.js';
import { importEnds } from '../../imports/source.js';
import { run } from '../../support/programs.js';
import { transfersOf } from '../../support/transfers.js';
import { all, contentsOf, newBlueprint, open } from './blueprints.js';
import { mongoProgram, physicalUrl, startNode } from './support.js';

const node = await startNode(t, { env: { TENANTRY_IMPORT_ALLOW: '127.0.0.1/32' } });
const account = await node.signUp();
const { attempt, home } = cliUser({ TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey });
const scratch = await account.post('/workspaces', { name: 'scratch', database: 'mongodb', mode: 'control' });
const SCRATCH = '/workspaces/scratch/schema';
const refusal = (body: object, path = SCRATCH) =>
  account.call('POST', path, body).then(({ status, body }) => `${status} ${body.error}`);

/** The node's own server holds the sources too. */
const server = await physicalUrl(node, scratch.connection_string);
const urlOf = (name: string) => server.replace(/\/\w+\?/, `/${name}?`);
const source = await open(t, urlOf('source'));
await source.command({ createUser: 'reader', pwd: 'source:secret', roles: ['read'] });
const connection = `mongodb://reader:source%3Asecret@${new URL(server).host}/source?retryWrites=true`;

const [acme, globex, order] = [new ObjectId(), new ObjectId(), new ObjectId()];
await source.createCollection('orders', { collation: { locale: 'en', strength: 2 } });
await source.createCollection('readings', { timeseries: { timeField: 'at', metaField: 'org' } });
await source.createCollection('log', { capped: true, size: 4096 });
await source.createCollection('open', { viewOn: 'orders', pipeline: [], collation: { locale: 'en', strength: 2 } });
const rows: Record<string, object[]> = {
  orgs: [{ _id: acme }, { _id: globex }],
  orders: [
    {
      _id: order,
      org: acme,
      note: 'a',
      exact: [Long.fromInt(1), new Double(1), Decimal128.fromString('1.10'), /a/i, Buffer.from('00ff', 'hex')],
    },
    { _id: 2, org: globex, note: 'b' },
    { _id: 3, org: null, note: 'c' },
  ],
  items: [
    { _id: 1, belongsTo: order },
    { _id: 2, order_id: 2 },
    { _id: 3, order_id: 2, belongsTo: order },
  ],
  'fs.files': [{ _id: 'logo', org: globex }],
  'fs.chunks': [{ _id: 1, files_id: 'logo' }],
  countries: [{ _id: 2 }, { _id: 'de' }],
  readings: [{ _id: 1, at: new Date(1000), org: acme }],
  log: [
    { _id: 2, org: acme },
    { _id: 1, org: acme },
  ],
  receipts: [
    { _id: 1, paidFor: String(order) },
    { _id: 2, paidFor: [String(order), 'cash'] },
  ],
  'scans.files': [
    { _id: 'front', metadata: { owner: acme } },
    { _id: 'back', metadata: { owner: String(globex) } },
  ],
  // Another bucket has a file of the same name.
  'papers.files': [
    { _id: 'logo', metadata: { org: acme } },
    { _id: 'terms', metadata: { org: globex } },
  ],
  'papers.chunks': [
    { _id: 1, files_id: 'logo' },
    { _id: 2, files_id: 'terms' },
  ],
  totals: [{ _id: { org: acme, day: 1 } }],
};
for (const [name, documents] of Object.entries(rows)) await source.collection(name).insertMany(documents);
await source.collection('orders').createIndexes([
  { key: { note: 1 }, unique: true },
  { key: { note: 'text' }, collation: { locale: 'simple' } },
]);
await source.command({ collMod: 'orders', validator: { newer: { $exists: true } } });

t.test('each template becomes a tenant, and a second import changes nothing', async (t) => {
  for (const template of ['ecommerce', 'saas', 'blog', 'fintech']) {
    const app = await newBlueprint(t, node, account);
    const load = () => account.post(`${app.path}/schema`, { source: 'template', template });
    const { details, created } = await load();
    t.has(details, { failed: 0, skipped: 0 }, template);
    if (template !== 'fintech') continue;
    t.has((await load()).details, { executed: 0, failed: 0 });
    const db = await open(t, (await app.tenant()).url);
    t.same(created, ['customers', 'accounts', 'transactions']);
    const post = (key: string, amounts: number[]) =>
      db.collection('transactions').insertOne({
        idempotency_key: key,
        currency: 'EUR',
        entries: amounts.map((amount) => ({ account_id: amount > 0 ? acme : globex, amount })),
      });
    await post('a', [5, -5]);
    await t.rejects(post('b', [5, -4]), { code: 121 });
    t.match(await db.collection('account_balances').find().sort({ balance: 1 }).toArray(), [
      { balance: -5 },
      { balance: 5 },
    ]);
  }
});

t.test('collections are read from JSON in the forms that people write, and from a script', async (t) => {
  const collections = [
    {
      name: ' users ',
      validator: { bsonType: 'object', required: ['email'] },
      indexes: [
        { key: { email: 1 }, unique: true },
        { keys: { at: -1 }, options: { name: 'recent' } },
        { a: 1, b: -1 },
        ['c', 'd'],
        'e',
      ],
    },
    {
      name: 'capped',
      options: { capped: true, size: 4096 },
      validator: { n: { $lt: { $numberLong: '9007199254740993' } } },
    },
    { name: 'broken', options: { capped: true }, indexes: ['a'] },
  ];
  writeFileSync(join(home, 'schema.json'), `\uFEFF${JSON.stringify({ collections })}`);
  t.match(
    (await attempt(['workspaces', 'import', 'scratch', 'schema.json'])).stdout,
    '7 statements ran, 1 was skipped and 1 failed',
  );
  t.match((await account.get(SCRATCH)).tables, {
    length: 2,
    0: { definition: /"\$numberLong":"9007199254740993"/ },
    1: {
      name: 'users',
      columns: [{}, { name: 'email', nullable: false }],
      indexes: ['a_1_b_-1', 'c_1_d_1', 'e_1', 'email_1', 'recent'].map((name) => ({ name })),
    },
  });
  const sql = 'db.users.find()\r\ndb._tenantry.drop()\r\ndb.more.createIndex({ a: 1 })';
  t.match(await account.post(SCRATCH, { source: 'sql', sql }), {
    created: ['more'],
    skipped: [{ line: 1 }],
    errors: [{ line: 2 }],
  });
  t.match(await refusal({ source: 'json', tables: [{ name: 'a', columns: [] }] }), /^400 collections: is required/);
  t.match(
    await refusal({ source: 'json', collections: [{ name: 'a', indexs: [] }] }),
    /^400 collections.0: takes only name/,
  );
  t.match(
    await refusal({ source: 'json', collections: [{ name: 'a', indexes: [{}] }] }),
    /^400 collections.0.indexes.0.key: /,
  );
});

t.test('a source is reached only where it is allowed, and its password is never shown', async (t) => {
  let calls = 0;
  const listener = createServer((socket) => socket.destroy(void calls++)).listen(0, '127.0.0.2');
  t.teardown(() => listener.close());
  await once(listener, 'listening');
  const barred = `127.0.0.2:${(listener.address() as AddressInfo).port}`;
  const from = (connection: unknown) => refusal({ source: 'database', connection });
  t.match(await from(`mongodb://${barred}/a`), /^400 .*TENANTRY_IMPORT_ALLOW/);
  t.match(
    await from(connection.replace('secret', 'wrong-one').replace('@', `@${barred},`)),
    /^400 .*Authentication failed/,
  );
  t.match(await from(`${connection}&tlsCAFile=${join(home, 'schema.json')}`), /^400 .*tlsCAFile, which is not allowed/);
  t.match(await from(`${connection}&authMechanism=MONGODB-X509`), /^400 .*authMechanism/);
  t.match(await from(connection.replace('/source', '/')), /^400 .*must name the database/);
  t.match(await from(urlOf('misspelt')), /^400 .*has no collections/);
  t.same([calls, /wrong-one|source(:|%3A)secret/.test(node.output)], [0, false]);
  t.has(sourceLogin.parse(' mongodb+srv://u:p%40@cluster.example.com/shop?w=majority'), {
    srv: true,
    password: 'p@',
    sslmode: 'verify-full',
    authSource: 'admin',
  });
});

t.test('a shared database is split by a field, and by the references that lead to it', async (t) => {
  const app = await newBlueprint(t, node, account);
  const fields = { connection, routing_field: 'org' };
  const survey = await account.post(`${app.path}/import-data/analyze`, fields);
  t.same(Object.fromEntries(survey.tables.map(({ name, routing }: any) => [name, routing])), {
    countries: 'reference',
    'fs.chunks': 'related',
    'fs.files': 'direct',
    items: 'related',
    log: 'direct',
    orders: 'direct',
    orgs: 'direct',
    'papers.chunks': 'related',
    'papers.files': 'direct',
    readings: 'direct',
    receipts: 'related',
    'scans.files': 'related',
    totals: 'direct',
  });
  const viaOf = (table: string) => survey.tables.find(({ name }: any) => name === table).via;
  t.same(['papers.files', 'totals'].map(viaOf), [['metadata.org'], ['_id.org']]);
  t.match(survey, {
    total_rows: 20,
    warnings: [/Every tenant gets all of countries/, /capped collections log/],
    orphans: [
      { table: 'items', reason: 'several_tenants', sample: [{ _id: '3' }] },
      { table: 'orders', reason: 'no_tenant', rows: 1 },
    ],
  });
  t.match(
    await refusal({ ...fields, routing_field: 'tenant' }, `${app.path}/import-full`),
    /^400 No table .* routing field/,
  );

  const split = async (path: string) => importEnds(account, await account.post(`${app.path}/${path}`, fields));
  t.match(await split('import-full'), { status: 'completed', tenants: { length: 2 } });
  const databaseOf = async (id: ObjectId) => {
    const { tenant_id } = survey.tenants.find(({ routing_value }: any) => routing_value === String(id));
    return open(
      t,
      await physicalUrl(node, (await account.get(`/tenants/${tenant_id}`)).databases[0].connection.connection_string),
    );
  };
  const [a, g] = [await databaseOf(acme), await databaseOf(globex)];
  const idsIn = (db: typeof a) =>
    Promise.all(
      Object.keys(rows).map(async (name) => (await all(db, name)).map(({ _id }: any) => String(_id.day ?? _id))),
    );
  t.same(await idsIn(a), [
    [String(acme)],
    [String(order)],
    ['1'],
    [],
    [],
    ['2', 'de'],
    ['1'],
    ['1', '2'],
    ['1', '2'],
    ['front'],
    ['logo'],
    ['1'],
    ['1'],
  ]);
  t.same(await idsIn(g), [
    [String(globex)],
    ['2'],
    ['2'],
    ['logo'],
    ['1'],
    ['2', 'de'],
    [],
    [],
    [],
    ['back'],
    ['terms'],
    ['2'],
    [],
  ]);
  t.strictSame(await contentsOf(a, { documents: false }), await contentsOf(source, { documents: false }));
  const exact = (db: typeof a) => db.collection('orders').findOne({ _id: order }, { raw: true });
  t.same(await exact(a), await exact(source));

  // One tenant has its documents already. The other refuses some, and so is left with none.
  for (const name of Object.keys(rows)) await a.collection(name).deleteMany({});
  await a.collection('log').createIndex({ org: 1 }, { unique: true });
  const again = await split('import-data');
  t.same(again.tenants.map(({ status }: any) => status).sort(), ['failed', 'skipped']);
  t.match(JSON.stringify(again), /log did not take its documents: .*duplicated in unique index org_1/);
  t.same((await idsIn(a)).flat(), []);
});

t.test('a tenant is loaded from mongodump or a live database, and mongorestore reads its export', async (t) => {
  const app = await newBlueprint(t, node, account);
  await source.createCollection('empty');
  await account.post(`${app.path}/schema`, { source: 'database', connection });
  const { exported, loadFile, loadLive } = transfersOf(account, app.name);
  const archive = join(home, 'source.archive');
  const tool = async (name: string, url: string, ...flags: string[]) =>
    t.has(await run(mongoProgram(name), [`--uri=${url}`, `--archive=${archive}`, ...flags]), { code: 0 }, name);
  const contentsBehind = async ({ url }: { url: string }) => contentsOf(await open(t, await physicalUrl(node, url)));
  const wanted = await contentsOf(source);
  const [a, b] = [await app.tenant('a'), await app.tenant('b')];

  await tool('mongodump', urlOf('source'), '--gzip');
  t.equal(await loadFile(a.tenant_id, readFileSync(archive)), undefined);
  const file = await exported(a.tenant_id);
  const spoiled = Buffer.from(file).fill('x', file.lastIndexOf('terms'), file.lastIndexOf('terms') + 1);
  t.match(await loadFile(b.tenant_id, spoiled), /checksum of papers.files is wrong/);
  t.match(await loadFile(b.tenant_id, 'db.orders.find()'), /not an archive of mongodump/);
  t.match(await loadLive(b.tenant_id, connection), /^The load is complete. .* capped collections log/);
  t.strictSame([await contentsBehind(a), await contentsBehind(b)], [wanted, wanted]);

  writeFileSync(archive, file);
  await tool(
    'mongorestore',
    urlOf(''),
    `--nsFrom=${a.db.databaseName}.*`,
    '--nsTo=restored.*',
    '--bypassDocumentValidation',
  );
  t.strictSame(await contentsOf(await open(t, urlOf('restored'))), wanted);
  t.notOk(file.includes('_tenantry'));
});
