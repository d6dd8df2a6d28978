import t from 'tap';
import { connect, query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { columnsOf, ended, newBlueprint, values } from './fixtures.js';

const node = await startTenantry(t);
const account = await node.signUp();
const AS_WRITTEN = { transactions: 'as_written' };

/** Any statement that calls `gate()` on a row waits while the test holds the gate. */
const ITEMS = `CREATE TABLE items (id int PRIMARY KEY, n int); CREATE TABLE gates ();
  CREATE FUNCTION gate(n int) RETURNS int LANGUAGE plpgsql AS $$ BEGIN
    WHILE EXISTS (SELECT FROM gates) LOOP PERFORM pg_sleep(0.02); END LOOP; RETURN n; END $$`;

async function withRows(ddl = ITEMS) {
  const app = await newBlueprint(account, ddl);
  const tenant = await app.tenant();
  await query(tenant.url, 'INSERT INTO items SELECT n, n FROM generate_series(1, 6) n');
  const step = (statement: string) => account.post(`${app.path}/diff`, { statement });
  const warnings = async () => (await app.diff()).changes.map(({ warnings }) => warnings.join());
  return { app, tenant, step, warnings };
}

function waitsAtGate() {
  const waiting = "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
  return until('a step waits at the gate', async () => (await query(node.serverUrl, waiting)).length > 0);
}

async function start(app: { tryDeploy(fields: object): Promise<any> }, fields: object) {
  return (await app.tryDeploy(fields)).body.deployment.job_id;
}

t.test('as_written lets reads go on through a backfill and a validation, and the diff says so', async (t) => {
  const { app, tenant, step, warnings } = await withRows();
  const reader = await connect(tenant.url);
  t.teardown(() => reader.end());
  for (let read = 0; read < 10; read++) await reader.query('SELECT * FROM items WHERE id = $1', [1]);
  await app.run('ALTER TABLE items ADD twice int');
  await step('UPDATE items SET twice = gate(n) * 2');
  t.match(await warnings(), [/^$/, /long lock: queries on items wait.*deploy as_written, which commits/]);
  await query(tenant.url, 'INSERT INTO gates DEFAULT VALUES');
  const backfill = await start(app, AS_WRITTEN);
  await waitsAtGate();
  t.strictSame((await reader.query('SELECT * FROM items WHERE id = $1', [1])).rows, [{ id: 1, n: 1, twice: null }]);
  await query(tenant.url, 'DELETE FROM gates');
  t.has(await ended(account, backfill), { status: 'completed' });

  await app.run(
    'ALTER TABLE items ADD CONSTRAINT slow CHECK (gate(n) > 0) NOT VALID',
    'ALTER TABLE items ADD CONSTRAINT filled CHECK (twice IS NOT NULL) NOT VALID',
    'ALTER TABLE items VALIDATE CONSTRAINT slow',
    'ALTER TABLE items VALIDATE CONSTRAINT filled',
    'ALTER TABLE items ALTER twice SET NOT NULL',
  );
  t.match(await warnings(), [/^$/, /^$/, /as_written/, /as_written/, /^$/]);
  await account.post(`/tenants/${tenant.tenant_id}/suspend`);
  await app.deploy(AS_WRITTEN);
  const inside = await node.physicalUrl(tenant.url);
  await query(inside, 'INSERT INTO gates DEFAULT VALUES');
  const resumed = account.post(`/tenants/${tenant.tenant_id}/resume`);
  await waitsAtGate();
  t.strictSame(await values(inside, 'SELECT sum(twice)::int FROM items'), [42], 'also when it catches up');
  await query(inside, 'DELETE FROM gates');
  await resumed;
  t.match(await app.drift(), [{ version: '1.3', drifted: false }]);
});

t.test('a failure keeps what was committed, and nothing runs twice after it or after a crash', async (t) => {
  const { app, tenant, step } = await withRows();
  await step('UPDATE items SET n = n * 10');
  await app.run('ALTER TABLE items ADD a int; ALTER TABLE items ADD CHECK (n < 60)');
  await step('UPDATE items SET n = gate(n) + 1');
  const failed = await app.deploy(AS_WRITTEN);
  t.match(failed.errors, [/rows of table items have values that items_n_check cannot accept/]);
  t.strictSame(await columnsOf(tenant.url, 'items'), ['id', 'n'], 'a transaction of the workspace stays whole');
  t.match(await app.drift(), [{ version: '1.1', differences: [/1\.2 is partly applied/] }]);

  await query(tenant.url, 'DELETE FROM items WHERE id > 2; INSERT INTO gates DEFAULT VALUES');
  await account.post(`/deployments/${failed.job_id}/retry`);
  await waitsAtGate();
  await node.kill();
  await node.start();
  await query(tenant.url, 'DELETE FROM gates');
  t.has(await ended(account, failed.job_id), { status: 'completed' });
  t.strictSame(await values(tenant.url, 'SELECT n FROM items ORDER BY 1'), [11, 21]);
});

t.test('a step may commit in batches, but only as_written', async (t) => {
  const { app, tenant, step } = await withRows();
  await app.run('ALTER TABLE items ADD batch bigint');
  await step(`DO $$ BEGIN LOOP
    UPDATE items SET batch = txid_current() WHERE id IN (SELECT id FROM items WHERE batch IS NULL LIMIT 2);
    COMMIT; EXIT WHEN NOT EXISTS (SELECT FROM items WHERE batch IS NULL); END LOOP; END $$`);
  await app.run('ALTER TABLE items ALTER batch SET NOT NULL');
  t.match(await app.tryDeploy(), { status: 409, body: { reason: 'needs_as_written', error: /as_written/ } });
  t.has(await app.deploy(AS_WRITTEN), { status: 'completed' });
  t.strictSame(await values(tenant.url, 'SELECT count(DISTINCT batch)::int FROM items'), [3]);
  await app.tenant('later');
  t.match(await app.drift(), [{ drifted: false }, { drifted: false }]);
});

t.test('a commit that only a tenant would come to is found too', async (t) => {
  const loop = `DECLARE r record; BEGIN FOR r IN SELECT id FROM items LOOP
    UPDATE items SET n = n + 1 WHERE id = r.id; COMMIT; END LOOP; END`;
  for (const statement of [`DO $$ ${loop} $$`, 'CALL bump()']) {
    const { app, step } = await withRows();
    await app.run(`CREATE PROCEDURE bump() LANGUAGE plpgsql AS $$ ${loop} $$`);
    await step(statement);
    t.has(await app.tryDeploy(), { status: 409, body: { reason: 'needs_as_written' } }, statement);
    t.has(await app.deploy(AS_WRITTEN), { status: 'completed' });
  }
});

t.test('a version behind a withdrawn one is taken up where it stopped, with its temporary table', async (t) => {
  const { app, tenant, warnings } = await withRows();
  await app.run('CREATE TABLE mistake ()');
  await app.deploy();
  await account.post(`/blueprints/${app.name}/versions/1.2/withdraw`);
  await account.post(`${app.path}/diff/${(await app.diff()).changes[0].id}/revert`);
  const client = await connect(app.url);
  t.teardown(() => client.end());
  await client.query('ALTER TABLE items ADD copy int');
  await client.query('CREATE TEMP TABLE olds AS SELECT id, n FROM items');
  await client.query('ALTER TABLE items ADD CHECK (n < 6)');
  await client.query('UPDATE items SET copy = olds.n FROM olds WHERE olds.id = items.id');
  t.match((await warnings()).at(-1), /if it is kept.*as_written/);
  const failed = await app.deploy({ ...AS_WRITTEN, data_steps: 'keep' });
  t.match(await app.drift(), [{ version: '1.1', differences: [/1\.3 is partly applied/] }]);
  await query(tenant.url, 'DELETE FROM items WHERE n = 6');
  await account.post(`/deployments/${failed.job_id}/retry`);
  t.has(await ended(account, failed.job_id), { status: 'completed', version: '1.3' });
  t.strictSame(await values(tenant.url, 'SELECT sum(copy)::int FROM items'), [15]);
});

t.test('forced row security hides no row from a foreign key or a backfill', async (t) => {
  const { app, tenant, step } = await withRows(`${ITEMS}; CREATE TABLE parents (id int PRIMARY KEY);
    CREATE VIEW all_items AS TABLE items; CREATE POLICY few ON items USING (id < 3) WITH CHECK (true);
    ALTER TABLE items ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY`);
  const inside = await node.physicalUrl(tenant.url);
  await query(tenant.url, 'INSERT INTO parents VALUES (1), (2)');
  await app.run('ALTER TABLE items ADD FOREIGN KEY (n) REFERENCES parents, ADD number serial');
  const failed = await app.deploy();
  t.match(failed.errors, [RegExp(`${tenant.tenant_id}.*reference to a missing row, by \\(n\\)`)]);

  await query(inside, 'INSERT INTO parents SELECT generate_series(3, 6)');
  await app.run('ALTER TABLE items ADD a int, ADD b int');
  await step('UPDATE items SET a = n');
  await step('UPDATE all_items SET n = 1');
  await app.run('ALTER TABLE items ADD CONSTRAINT later FOREIGN KEY (a) REFERENCES parents NOT VALID');
  t.has(await app.deploy(), { status: 'completed' });
  t.strictSame(await query(inside, 'SELECT sum(a)::int a, sum(n)::int n FROM items'), [{ a: 21, n: 6 }]);
  t.strictSame(await values(tenant.url, 'SELECT count(*)::int FROM all_items'), [2], 'it is forced again');
  await query(tenant.url, 'INSERT INTO items (id) VALUES (0)');

  await query(inside, 'SET session_replication_role = replica; UPDATE items SET a = 99 WHERE id = 6');
  await app.run('ALTER TABLE items VALIDATE CONSTRAINT later');
  t.match((await app.deploy()).errors, [/missing row, by \(a\)/]);
});

t.test('rows that reject a constraint are explained by their columns, and not by their values', async (t) => {
  const { app, tenant } = await withRows('CREATE TABLE items (id int, n int, email text, spare int)');
  await query(tenant.url, "UPDATE items SET n = 1, email = 'private@example.com'");
  const cases: [string, RegExp][] = [
    ['ALTER TABLE items ADD UNIQUE (n, email)', /rows of table items are duplicated in \(n, email\)/],
    ['CREATE UNIQUE INDEX ON items (lower(email))', /are duplicated in \(lower\(email\)\)/],
    ['ALTER TABLE items ADD EXCLUDE (n WITH =)', /conflicting values in \(n\)/],
    ['ALTER TABLE items ALTER spare SET NOT NULL', /no value in \(spare\)/],
    [
      'ALTER TABLE items ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY, ADD PRIMARY KEY (email)',
      /are duplicated in \(email\)/,
    ],
  ];
  for (const [statement, explanation] of cases) {
    await app.run(statement);
    const { errors } = await app.deploy({ dry_run: true });
    t.match(errors, [explanation]);
    t.notMatch(errors[0], /private/);
    await account.post(`${app.path}/diff/${(await app.diff()).changes[0].id}/revert`);
  }
});

t.test('the diff warns of row-level security that admits no one', async (t) => {
  const { app, warnings } = await withRows();
  await app.run('ALTER TABLE items ENABLE ROW LEVEL SECURITY');
  t.match(await warnings(), [/security is on for public\.items and no policy/]);
  await app.run('CREATE POLICY never ON items AS RESTRICTIVE USING (n > 0)');
  t.match(await warnings(), [/^$/, /no policy/]);
  await app.run('CREATE POLICY open ON items USING (true)');
  t.strictSame(await warnings(), ['', '', '']);
  await app.deploy();
  await app.run('DROP POLICY open ON items');
  t.match(await warnings(), [/no policy/]);
});
