import t from 'tap';
import { connect, query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { columnsOf, ended, newBlueprint, values } from './fixtures.js';

const node = await startTenantry(t);
const account = await node.signUp();

/** A blueprint at 1.1 with tenants a, b and c. */
async function fleet(ddl = 'CREATE TABLE items (n int)') {
  const app = await newBlueprint(account, ddl);
  const [a, b, c] = await Promise.all(['a', 'b', 'c'].map((id) => app.tenant(id)));
  return { app, a, b, c };
}

async function holdTable(url: string, mode = 'ACCESS SHARE') {
  const client = await connect(url);
  await client.query(`BEGIN; LOCK items IN ${mode} MODE`);
  return async () => {
    await client.query('COMMIT');
    await client.end();
  };
}

function waitsForLock(start: string) {
  const waiting = `SELECT FROM pg_stat_activity WHERE starts_with(query, $1) AND wait_event_type = 'Lock'`;
  return until(`${start} waits for a lock`, async () => (await query(node.serverUrl, waiting, [start])).length > 0);
}

t.test("one tenant's failure names it and harms no other, and a retry does only what is missing", async (t) => {
  const { app, a, b, c } = await fleet();
  t.has(
    await account.get(`/blueprints/${app.name}/versions`),
    { latest: '1.1', total_versions: 2 },
    'first tenants seal once',
  );
  await query(b.url, 'INSERT INTO items VALUES (1), (1)');
  await app.run('ALTER TABLE items ADD s text');
  await account.post(`${app.path}/diff`, { statement: 'INSERT INTO items VALUES (7)' });
  await app.run('ALTER TABLE items ADD UNIQUE (n)');

  const rehearsal = await app.deploy({ dry_run: true });
  t.has(rehearsal, { status: 'failed', version: '1.2', completed_tenants: 2, failed_tenants: 1 });
  t.strictSame(await columnsOf(a.url, 'items'), ['n']);
  t.has(await app.diff(), { version: '1.1', undeployed_changes: 3 }, 'a dry run seals nothing');

  const failed = await app.deploy();
  t.match(failed, {
    status: 'failed',
    progress: 1,
    total_tenants: 3,
    failed_tenants: 1,
    errors: [RegExp(`${b.tenant_id}.*23505`)],
  });
  t.strictSame(await columnsOf(b.url, 'items'), ['n']);
  t.strictSame(await app.versions(), ['1.2', '1.1', '1.2']);
  await query(b.url, 'DELETE FROM items');
  await account.post(`/deployments/${failed.job_id}/retry`);
  t.has(await ended(account, failed.job_id), { status: 'completed', completed_tenants: 3, errors: undefined });
  for (const { url } of [a, b, c]) t.strictSame(await values(url, 'SELECT n FROM items'), [7]);
  for (const action of ['retry', 'cancel'])
    t.equal((await account.call('POST', `/deployments/${failed.job_id}/${action}`)).status, 409);

  t.match(await account.get(`/tenants/${b.tenant_id}/deployments`), {
    count: 1,
    deployments: [{ version: '1.2', status: 'completed' }],
  });
  t.match(await account.get('/deployments?limit=1'), {
    jobs: [{ job_id: failed.job_id }],
    pagination: { has_more: true },
  });
  t.has(await account.get(`/blueprints/${app.name}`), {
    version: '1.2',
    status: 'deployed',
    deployed_to: [a.tenant_id, b.tenant_id, c.tenant_id],
    deployment_status: { deployed: true, total_ddl_statements: 3, deployed_to_count: 3, ready_to_deploy: false },
  });
  const stranger = await node.signUp();
  for (const path of [`/deployments/${failed.job_id}`, '/deployments/nonsense', `/blueprints/${app.name}`]) {
    t.equal((await stranger.call('GET', path)).status, 404);
  }
});

t.test('chosen tenants, canaries and max_failures limit the harm; those behind catch up', async (t) => {
  const { app, a, b, c } = await fleet();
  await app.run('ALTER TABLE items ADD s text');
  t.has(await app.deploy({ tenant_ids: [c.tenant_id] }), { status: 'completed', total_tenants: 1 });
  for (const { url } of [a, b, c]) await query(url, 'INSERT INTO items VALUES (-1)');
  await app.run('ALTER TABLE items ADD CHECK (n > 0)');
  t.has(await app.deploy({ canary: 1 }), { status: 'failed', failed_tenants: 1, completed_tenants: 0 });
  t.strictSame(await app.versions(), ['1.2', '1.1', '1.2']);
  t.has((await app.tenant('d')).databases[0], { version: '1.1' }, 'no rollout to all has begun');
  t.has(await app.deploy({ max_failures: 1 }), { status: 'failed', version: '1.3', failed_tenants: 2 });
  t.has((await app.tenant('e')).databases[0], { version: '1.3' });
  for (const { url } of [a, b, c]) await query(url, 'DELETE FROM items');
  t.has(await app.deploy({ version: '1.3', canary: 2, tenant_ids: [] }), { status: 'completed', completed_tenants: 5 });
  t.has(await app.deploy({ version: '1.1' }), { status: 'completed' });
  t.strictSame(await app.versions(), Array(5).fill('1.3'), 'no tenant goes back');
  for (const fields of [{ version: '1.4' }, { version: 'latest' }, { tenant_ids: ['nobody'] }]) {
    t.equal((await app.tryDeploy(fields)).status, 404);
  }
  await until('old templates are dropped', async () => {
    await node.catalog('UPDATE databases SET drop_after = now() WHERE drop_after IS NOT NULL');
    const sql = `SELECT FROM databases d JOIN workspaces w ON w.id = owner_id WHERE w.name = $1 AND kind <> 'workspace'`;
    return (await node.catalog(sql, [app.name])).length === 1;
  });
});

t.test('statements that cannot share a transaction', async (t) => {
  const { app, a, b } = await fleet(
    `CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE items (n int, m mood);
     CREATE TABLE log (n int) PARTITION BY LIST (n); CREATE TABLE log1 PARTITION OF log FOR VALUES IN (1)`,
  );
  await query(b.url, 'INSERT INTO items VALUES (1), (1)');
  await app.run(
    `ALTER TYPE mood ADD VALUE 'new'`,
    `ALTER TABLE items ALTER m SET DEFAULT 'new'`,
    'ALTER TABLE log DETACH PARTITION log1 CONCURRENTLY',
    'CREATE UNIQUE INDEX CONCURRENTLY IF NOT EXISTS one_each ON items (n)',
    'ALTER TABLE items ADD s text',
  );
  t.has(await app.deploy({ dry_run: true, tenant_ids: [a.tenant_id] }), { status: 'completed' });
  const { job_id, ...first } = await app.deploy();
  t.has(first, { status: 'failed', failed_tenants: 1 });
  await account.post(`/deployments/${job_id}/retry`);
  t.has(await ended(account, job_id), { status: 'failed' }, 'IF NOT EXISTS does not pass an invalid index');
  t.strictSame(await query(b.url, 'SELECT FROM pg_index WHERE NOT indisvalid'), []);
  t.match((await app.drift())[1].differences[0], /1\.2 is partly applied/);
  await query(b.url, 'DELETE FROM items');
  // As if the node had died between the detaching and its record.
  await query(await node.physicalUrl(b.url), 'UPDATE _tenantry.version SET steps_done = 2');
  await account.post(`/deployments/${job_id}/retry`);
  t.has(await ended(account, job_id), { status: 'completed' });
  for (const { url } of [a, b, await app.tenant('d')]) {
    t.strictSame(await query(url, 'INSERT INTO items (n) VALUES (1) RETURNING *'), [{ n: 1, m: 'new', s: null }]);
  }
  t.notOk((await app.drift()).some(({ drifted }) => drifted));
});

t.test('a busy tenant keeps serving, connected clients see the new schema, and cancel stops the wait', async (t) => {
  const { app, a } = await fleet();
  const client = await connect(a.url);
  t.teardown(() => client.end());
  const fields = async () =>
    (await client.query('SELECT * FROM items WHERE n = $1', [1])).fields.map(({ name }) => name);
  for (let repeat = 0; repeat < 5; repeat++) await fields();
  const release = await holdTable(a.url);
  await app.run('ALTER TABLE items ADD s text');
  const { job_id } = (await app.tryDeploy()).body.deployment;
  await waitsForLock('ALTER TABLE items ADD s');
  t.strictSame(await fields(), ['n'], 'a query behind the waiting deployment gets through');
  await until('the others finish', async () => (await account.get(`/deployments/${job_id}`)).completed_tenants === 2);
  t.has(await account.post(`/deployments/${job_id}/cancel`), { status: 'cancelled' });
  await app.deploy({ version: '1.1' });
  await release();
  t.strictSame(await app.versions(), ['1.1', '1.2', '1.2']);
  await account.post(`/deployments/${job_id}/retry`);
  t.has(await ended(account, job_id), { status: 'completed', completed_tenants: 3 });
  t.strictSame(await fields(), ['n', 's']);
});

t.test('cancel interrupts a running step, and the versions before it still count', async (t) => {
  const app = await newBlueprint(account, 'CREATE TABLE items (n int)');
  const [a, b] = [await app.tenant('a'), await app.tenant('b')];
  await query(a.url, 'INSERT INTO items VALUES (3600)');
  await app.run('ALTER TABLE items ADD s text');
  await app.deploy({ tenant_ids: [b.tenant_id] });
  await account.post(`${app.path}/diff`, { statement: 'UPDATE items SET s = pg_sleep(n)::text' });
  const { job_id } = (await app.tryDeploy()).body.deployment;
  const sleeping = `SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'`;
  await until('the step runs', async () => (await query(node.serverUrl, sleeping)).length > 0);
  await account.post(`/deployments/${job_id}/cancel`);
  await app.deploy({ version: '1.1', dry_run: true, tenant_ids: [b.tenant_id] });
  t.strictSame(await query(node.serverUrl, sleeping), []);
  t.has(await account.get(`/deployments/${job_id}`), { status: 'cancelled', failed_tenants: 0 });
  t.has((await account.get(`/tenants/${a.tenant_id}`)).databases[0], { version: '1.2' });
});

t.test('tenants that are suspended, in the trash or being created catch up before they serve', async (t) => {
  const { app, a, b, c } = await fleet();
  await query(c.url, 'INSERT INTO items VALUES (-1)');
  await account.post(`/tenants/${a.tenant_id}/suspend`);
  await account.delete(`/tenants/${b.tenant_id}`);
  await account.post(`/tenants/${c.tenant_id}/suspend`);
  await app.run('ALTER TABLE items ADD s text, ADD CHECK (n > 0)');
  const [deployment, ...newcomers] = await Promise.all([app.deploy(), app.tenant('d'), app.tenant('e')]);
  t.has(deployment, { status: 'completed', progress: 1 });
  await account.post(`/tenants/${a.tenant_id}/resume`);
  await account.post(`/tenants/${b.tenant_id}/restore`);
  for (const { tenant_id, url } of [a, b, ...newcomers]) {
    await account.tenantBecomes(tenant_id, 'ready');
    t.strictSame(await columnsOf(url, 'items'), ['n', 's']);
  }
  await account.post(`/tenants/${c.tenant_id}/resume`);
  await account.tenantBecomes(c.tenant_id, 'ready');
  t.match(await account.get(`/deployments/${deployment.job_id}`), { status: 'failed', errors: [RegExp(c.tenant_id)] });
  t.strictSame(
    await values(c.url, 'DELETE FROM items RETURNING n'),
    [-1],
    'one that cannot catch up can still be mended',
  );
});

t.test('settings reach tenants with the next version, and drift names what differs', async (t) => {
  const { app, a, b } = await fleet();
  const changed = await account.post(`${app.path}/settings`, { allow_temp_objects: true, max_rows_per_query: 1 });
  t.has(changed, { pending_deploy: true, settings: { max_rows_per_query: 1, pool_size: 10 } });
  await t.rejects(query(a.url, 'CREATE TEMP TABLE scratch ()'), { code: '42501' });
  t.has(await app.deploy(), { status: 'completed', version: '1.2' });
  t.has(await account.get(`${app.path}/settings`), { pending_deploy: false });
  for (const { url, tenant_id } of [a, await app.tenant('d')]) {
    await t.resolves(query(url, 'CREATE TEMP TABLE scratch ()'));
    const reply = await account.post(`/tenants/${tenant_id}/query`, { blueprint: app.name, query: 'VALUES (1), (2)' });
    t.equal(reply.truncated, true);
  }
  await query(
    await node.physicalUrl(b.url),
    'ALTER TABLE items ALTER n TYPE bigint; CREATE TABLE stray (id int NOT NULL)',
  );
  const [ofA, ofB] = await app.drift();
  t.strictSame(ofA, { tenant_id: a.tenant_id, version: '1.2', drifted: false, differences: [] });
  t.same(ofB.differences.sort(), ['column public.items.n is "bigint", not "integer"', 'table public.stray is extra']);
});

t.test('after kill -9 a deployment resumes by itself, and applies nothing twice', async (t) => {
  const { app, a, b, c } = await fleet();
  await account.post(`${app.path}/diff`, { statement: 'INSERT INTO items VALUES (1)' });
  await app.run('CREATE INDEX CONCURRENTLY ON items (n)');
  await account.post(`${app.path}/diff`, { statement: 'UPDATE items SET n = n + 1' });
  const release = await holdTable(await node.physicalUrl(b.url), 'ROW EXCLUSIVE');
  const { job_id } = (await app.tryDeploy()).body.deployment;
  await waitsForLock('CREATE INDEX CONCURRENTLY');
  await node.kill();
  await node.start();
  await release().catch(() => {});
  t.has(await ended(account, job_id), { status: 'completed', completed_tenants: 3 });
  for (const { url } of [a, b, c]) {
    t.strictSame(await values(url, 'TABLE items'), [2]);
    t.strictSame(await values(url, `SELECT indisvalid FROM pg_index WHERE indrelid = 'items'::regclass`), [true]);
  }
});

t.test('two nodes that seal and deploy at once make one version, and apply it once', async (t) => {
  const { TENANTRY_MASTER_KEY } = node.env;
  const other = await startTenantry(t, {
    mode: 'admin',
    env: { TENANTRY_DATABASE_URL: node.joinUrl, TENANTRY_MASTER_KEY },
  });
  const { app, a, b, c } = await fleet();
  await account.post(`${app.path}/diff`, { statement: 'INSERT INTO items VALUES (1)' });
  const replies = await Promise.all(
    [account, other.api.as(account.apiKey)].map((api) => api.post('/deployments', { blueprint_id: app.name })),
  );
  for (const { deployment } of replies)
    t.has(await ended(account, deployment.job_id), { status: 'completed', version: '1.2' });
  for (const { url } of [a, b, c]) t.strictSame(await values(url, 'TABLE items'), [1]);
});
