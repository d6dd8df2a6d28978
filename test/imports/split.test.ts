import t from 'tap';
import { connect, query, startPostgres, withParts } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { createSource, importEnds, SHARED_TABLES } from './source.js';

const [node, postgres] = await Promise.all([
  startTenantry(t, { env: { TENANTRY_IMPORT_ALLOW: '127.0.0.1/32' } }),
  startPostgres(),
]);
const account = await node.signUp();
const source = await createSource(postgres.url, 'source', SHARED_TABLES);
await query(
  source,
  `CREATE ROLE reader LOGIN BYPASSRLS PASSWORD 'source-secret' IN ROLE pg_read_all_data;
  CREATE ROLE filtered LOGIN PASSWORD 'source-secret' IN ROLE pg_read_all_data;
  ALTER ROLE reader SET DateStyle = 'SQL, DMY'; ALTER ROLE reader SET IntervalStyle = sql_standard; ALTER ROLE reader SET extra_float_digits = 0`,
);
const body = {
  connection: withParts(source, { username: 'reader', password: 'source-secret' }),
  routing_field: 'org_id',
};
await account.workspace('shop');

const urlOf = async (id: string) => (await account.get(`/tenants/${id}`)).databases[0].connection.connection_string;
const column = async (id: string, sql: string) =>
  (await query(await urlOf(id), sql)).map((row) => Object.values(row)[0]);
const split = async (path: string, fields: object) =>
  importEnds(account, await account.post(`/workspaces/${path}`, fields));
const statuses = ({ tenants }: any) => Object.fromEntries(tenants.map((item: any) => [item.tenant_id, item.status]));
const orphans = ({ orphans }: any) => orphans.map(({ table, rows, reason }: any) => `${table} ${rows} ${reason}`);
const ORPHANS = [
  'billing.lines 1 no_tenant',
  'follows 1 several_tenants',
  'notes 1 no_tenant',
  'orders 2 no_tenant',
  'users 1 no_tenant',
];
let ids: Record<string, string> = {};

t.test('analyze shows the routing, the mapping and the orphans, and changes nothing', async (t) => {
  const found = await account.post('/workspaces/shop/import-data/analyze', { ...body, routing_field: ' ORG_ID' });
  t.same(Object.fromEntries(found.tables.map(({ name, routing }: any) => [name, routing])), {
    'billing.lines': 'related',
    countries: 'reference',
    follows: 'related',
    notes: 'related',
    orders: 'related',
    orgs: 'direct',
    users: 'direct',
  });
  ids = Object.fromEntries(found.tenants.map((item: any) => [item.routing_value, item.tenant_id]));
  t.match(ids, { acme: /^acme$/, Acme: /^acme-\w{6}$/, 42: /^t-42$/, admin: /^admin-\w{6}$/, "it's\t\\": /^it-s$/ });
  t.same(orphans(found), ORPHANS);
  t.match(found.warnings.join(), 'Row-level security is on for follows,');
  t.same(found.orphans.at(-1).sample, [{ id: '5' }]);
  t.same((await account.get('/tenants')).tenants, []);
});

t.test('what cannot work is refused with its cause', async (t) => {
  const refusal = async (path: string, fields: object) => {
    const reply = await account.call('POST', `/workspaces/${path}`, { ...body, ...fields });
    return `${reply.status} ${reply.body.error}`;
  };
  t.match(await refusal('shop/import-full', { routing_field: 'nope' }), /^400 .*such as .*org_id/);
  t.match(await refusal('shop/import-data', {}), /^400 .*import-full/);
  t.match(
    await refusal('shop/import-data/analyze', { connection: withParts(body.connection, { username: 'filtered' }) }),
    /^400 .*BYPASSRLS/,
  );
  await account.workspace('plain', { mode: 'control' });
  t.match(await refusal('plain/import-data', {}), /^400 .*control mode/);
  t.equal((await account.call('GET', '/workspaces/shop/import-data/status?import_id=nope')).status, 404);
});

t.test('import-full gives each tenant its own rows, unchanged', async (t) => {
  const done = await split('shop/import-full', body);
  t.same(
    [done.status, done.errors, done.progress, done.completed_tenants, done.imported_rows],
    ['completed', [], 1, 5, 21],
  );
  t.same(orphans(done), ORPHANS);
  const users = "SELECT users::text FROM users WHERE org_id = 'acme' ORDER BY id";
  t.same(await query(await urlOf('acme'), users), await query(source, users));
  const contents = `SELECT concat_ws('|', ${[
    'orgs.name',
    'countries.code',
    'users.id',
    'orders.gross',
    'billing.lines.n',
    'notes.id',
    'follows.b',
    'revenue.total',
  ].map((name) => `ARRAY(SELECT ${name} FROM ${name.replace(/\.\w+$/, '')} ORDER BY 1)`)})`;
  t.same(await column('acme', contents), ['{A}|{fr,jp}|{1,2}|{20,40}|{1,2}|{1,2,3}|{2}|{30}']);
  t.same(await column(ids.Acme, contents), ['{B}|{fr,jp}|{3}|{60}|{1}|{4}|{}|{30}']);
  t.same(await column('it-s', contents), ['{E}|{fr,jp}|{6}|{}|{}|{}|{}|{NULL}']);
  t.equal((await account.get('/blueprints/shop')).routing_field, 'org_id');
});

t.test('sequences go on, and triggers and foreign keys are as they were', async (t) => {
  t.same(
    await column('acme', "SELECT ARRAY[nextval('users_id_seq'), nextval('orders_id_seq'), nextval('countdown')]"),
    [['3', '6', '-8']],
  );
  await t.rejects(column('acme', 'INSERT INTO billing.lines VALUES (1, 1)'), /the trigger fired/);
  t.same(
    (await account.get('/blueprints/shop/drift')).tenants.filter(({ drifted }: any) => drifted),
    [],
  );
});

t.test("the source's password is kept nowhere", async (t) => {
  t.same(await node.catalog('SELECT sealed_login FROM imports'), [{ sealed_login: null }]);
  t.notMatch(node.output + JSON.stringify(await account.get(`/projects/${account.projectId}/audit`)), 'source-secret');
});

t.test(
  'a second import doubles nothing, merges nothing, and fails only the tenant whose rows do not fit',
  async (t) => {
    await query(
      source,
      `INSERT INTO orgs VALUES ('t-42', 'F'), ('bad', 'G'), ('good', 'H');
    INSERT INTO users (id, org_id, last_order) VALUES (7, 'bad', 1), (8, 'good', NULL)`,
    );
    const done = await split('shop/import-data', body);
    const namesake = done.tenants.find((item: any) => item.routing_value === 't-42').tenant_id;
    t.match(namesake, /^t-42-\w{6}$/);
    t.match(statuses(done), {
      acme: 'skipped',
      't-42': 'skipped',
      bad: 'failed',
      good: 'completed',
      [namesake]: 'completed',
    });
    t.match([done.status, done.errors], ['failed', [/^Tenant bad: .*users_last_order_fkey/]]);
    t.same([await column('acme', 'SELECT id FROM users ORDER BY id'), await column('bad', 'TABLE orgs')], [[1, 2], []]);
    await query(source, 'UPDATE users SET last_order = NULL WHERE id = 7');
    t.match(await split('shop/import-data', body), { status: 'completed', completed_tenants: 1, skipped_tenants: 7 });
    t.same(await column('bad', 'SELECT id FROM users'), [7]);
  },
);

const events = await createSource(
  postgres.url,
  'events',
  `
  CREATE TABLE teams (id text PRIMARY KEY); INSERT INTO teams VALUES ('a'), ('b'), ('c');
  CREATE TABLE events (team_id text, n int, body text, extra int); CREATE TABLE kinds (n int); CREATE TABLE logs (n int);
  INSERT INTO events SELECT chr(97 + n % 3), n, repeat('é', CASE WHEN n < 4 THEN 200000 ELSE 50 END) FROM generate_series(1, 30000) n;
  INSERT INTO kinds SELECT generate_series(1, 30000)`,
);
const eventsBody = { connection: events, routing_field: 'team_id' };
const EVENTS_DDL = 'CREATE TABLE teams (id text); CREATE TABLE events (n int, body text); CREATE TABLE kinds (n int)';
const SUMMARY =
  'SELECT ARRAY[count(*), count(DISTINCT n % 3), sum(length(body)), (SELECT count(*) FROM kinds), (SELECT count(*) FROM teams)]::int[] FROM events';
const WHOLE = [[10000, 1, 699950, 30000, 1]];

t.test('after kill -9 the import goes on, from one snapshot, and loads each tenant once', async (t) => {
  await account.workspace('app', { ddl: EVENTS_DDL });
  const blocker = await connect(await node.physicalUrl((await account.tenant('b', 'app')).url));
  t.teardown(() => blocker.end());
  await blocker.query('BEGIN; LOCK events IN SHARE MODE');
  const waiter = async () =>
    (
      await query(node.serverUrl, "SELECT pid FROM pg_stat_activity WHERE wait_event = 'relation' AND query ~ '^LOCK'")
    )[0]?.pid;
  const started = await account.post('/workspaces/app/import-data', eventsBody);
  const first = await until('the import waits for tenant b', waiter);
  const midway = await account.get(started.status_url);
  t.same(
    [midway.status, midway.progress.toFixed(2), statuses(midway)],
    ['running', '0.33', { a: 'completed', b: 'pending', c: 'pending' }],
  );
  t.equal((await account.call('POST', '/workspaces/app/import-data', eventsBody)).status, 409);
  await node.kill();
  // As if the kill had come between the first tenant's commit and its record.
  await node.catalog("UPDATE import_tenants SET status = 'pending' WHERE name = 'a'");
  await node.start();
  await until('the next run waits for tenant b', async () => ![first, undefined].includes(await waiter()));
  await query(events, "INSERT INTO kinds VALUES (0); INSERT INTO events VALUES ('c', 0)");
  await blocker.query('ROLLBACK');
  const done = await importEnds(account, started);
  t.same([done.status, done.completed_tenants], ['completed', 3]);
  for (const id of ['a', 'b', 'c']) t.same(await column(id, SUMMARY), WHOLE);
  t.match(done.warnings, [/events .*: extra/, /Table logs is not in the workspace/]);
  await query(events, 'DELETE FROM kinds WHERE n = 0; DELETE FROM events WHERE n = 0');
});

t.test("a failure in the middle of a copy does not shift the next tenant's rows", async (t) => {
  for (const [id, table] of [
    ['a', 'events'],
    ['b', 'kinds'],
    ['c', ''],
  ]) {
    const reject = table && `ALTER TABLE ${table} ADD CHECK (n > 9)`;
    await query(await node.physicalUrl(await urlOf(id)), `TRUNCATE teams, events, kinds; ${reject}`);
  }
  const done = await split('app/import-data', { ...eventsBody, exclude_tables: ['public.logs'] });
  t.same(statuses(done), { a: 'failed', b: 'failed', c: 'completed' });
  t.same([await column('c', SUMMARY), await column('a', 'TABLE kinds')], [WHOLE, []]);
  t.match(
    done.tables.find(({ name }: any) => name === 'logs'),
    { routing: 'excluded' },
  );
});
