import { randomUUID } from 'node:crypto';
import t from 'tap';
import { trimLogs } from '../../admin/queries/retention.js';
import { writeBatch } from '../../proxy/statistics/batch.js';
import { openCatalog } from '../../shared/catalog/catalog.js';
import { mintToken } from '../data-api/tokens.js';
import { connect } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const node = await startTenantry(t, { env: { TENANTRY_SLOW_QUERY_MS: '1500' } });
const account = await node.signUp();
await account.workspace('shop', { ddl: "CREATE TYPE mood AS ENUM ('ok')" });
const [quiet, busy] = [await account.tenant('quiet', 'shop'), await account.tenant('busy', 'shop')];
const catalog = openCatalog({ connectionString: node.catalogUrl });
t.teardown(() => catalog.destroy());

const logs = (tenant: string, filter = '') => account.get(`/tenants/${tenant}/logs?${filter}`);
const texts = async (filter: string) => (await logs('quiet', filter)).logs.map(({ query }: any) => query);
const metricsAt = (tenant: string, total: number) =>
  until(`${total} statements are counted`, async () => {
    const metrics = await account.get(`/tenants/${tenant}/metrics`);
    return metrics.total_queries >= total && metrics;
  });

t.test('wire and HTTP statements are logged and counted, without values or passwords', async (t) => {
  const client = await connect(quiet.url);
  await client.query("SELECT 'é 100%'");
  await t.rejects(client.query('SELECT $1::int', ['hunter2']));
  await t.rejects(client.query("ALTER ROLE CURRENT_USER PASSWORD 'hunter2'"));
  await client.query('SELECT pg_sleep(1.5)');
  await client.end();
  await metricsAt('quiet', 4);
  await account.post('/tenants/quiet/query', {
    blueprint: 'shop',
    query: "SELECT $1, 'ok'::mood",
    params: ['hunter2'],
  });

  const metrics = await metricsAt('quiet', 5);
  t.match(metrics, { total_queries: 5, successful: 3, failed: 2, by_source: { proxy: 4, api: 1 }, slow_queries: 1 });
  t.ok(metrics.avg_duration_ms >= 300 && metrics.storage_bytes > 1e6);
  const all = await logs('quiet');
  t.match(all, { count: 5, has_more: false, sampled: false });
  t.match(all.logs[3], { query: 'SELECT $1::int', source: 'proxy', success: false, sqlstate: '22P02' });
  t.notMatch(JSON.stringify(await node.catalog('TABLE query_logs')) + node.output, 'hunter2');

  t.same(await texts('type=error'), ["ALTER ROLE CURRENT_USER PASSWORD '***'", 'SELECT $1::int']);
  t.same(await texts('type=slow&since=1h'), ['SELECT pg_sleep(1.5)']);
  t.same(await texts('source=api'), ["SELECT $1, 'ok'::mood"]);
  t.same(await texts('search=%25'), ["SELECT 'é 100%'"]);
  t.match(await logs('quiet', 'limit=2&offset=2'), { logs: all.logs.slice(2, 4), has_more: true });
  const { cursor } = (await logs('quiet', 'limit=3')).pagination;
  t.match(await logs('quiet', `cursor=${cursor}`), { logs: all.logs.slice(3), count: 2, has_more: false });
  for (const filter of ['limit=1001', 'since=2h', 'type=odd']) {
    t.equal((await account.call('GET', `/tenants/quiet/logs?${filter}`)).status, 400, filter);
  }
  t.same((await logs('busy')).logs, [], "another tenant's log stays empty");
});

t.test('under load the log is sampled and says so, while errors and counters stay exact', async (t) => {
  const client = await connect(busy.url);
  for (let n = 1; n <= 6000; n++) await client.query(n % 20 ? 'SELECT 1' : 'SELECT 1/0').catch(() => {});
  await client.end();
  const metrics = await metricsAt('busy', 6000);
  t.match(metrics, { total_queries: 6000, failed: 300, logs_dropped: 0 });
  t.match(await logs('busy', 'type=error&limit=1000'), { count: 300, sampled: true });
  const [{ count }] = await node.catalog("SELECT count(*)::int FROM query_logs WHERE database = 'shop__busy'");
  t.equal(count + metrics.logs_sampled_out, 6000);
});

t.test('a statement is timed whatever precedes it, and logged even if it is cut off', async (t) => {
  await account.tenant('slow', 'shop');
  const run = (query: string) => account.post('/tenants/slow/query', { blueprint: 'shop', query });
  const headers = { 'x-tenant': 'slow', 'x-blueprint': 'shop' };
  const fields = { tenants: ['slow'], allow_literals: true };
  const patient = await mintToken(account, ['query:write'], fields, headers);
  const hasty = await mintToken(account, ['query:write'], { ...fields, rate_limit: { timeout_ms: 3000 } }, headers);
  await run("SET timezone = 'Asia/Tokyo'");
  await run('SELECT pg_sleep(1.5)');
  await patient.api.post('/v1/query', { queries: [{ query: 'SELECT pg_sleep(1.6)' }, { query: 'SELECT 1' }] });
  t.equal((await hasty.query('SELECT pg_sleep(60)')).status, 408);
  t.match(await metricsAt('slow', 5), { total_queries: 5, failed: 1 });
  t.match((await logs('slow', 'search=pg_sleep')).logs, [
    { query: 'SELECT pg_sleep(60)', sqlstate: '57014' },
    { query: 'SELECT pg_sleep(1.6)', slow: true },
    { query: 'SELECT pg_sleep(1.5)', slow: true },
  ]);
  await account.delete('/tenants/slow?hard=true');
});

t.test('a batch that is sent again is counted once', async (t) => {
  const [{ id: tenant_id }] = await node.catalog("SELECT id FROM tenants WHERE name = 'quiet'");
  const counters = [
    { tenant_id, source: 'api' as const, total: 10, failed: 0, slow: 0, duration_ms: 0, sampled_out: 0, dropped: 0 },
  ];
  const batch = { writerId: randomUUID(), number: 1, counters, entries: [] };
  for (const number of [1, 1, 2]) await writeBatch(catalog, { ...batch, number });
  t.equal((await account.get('/tenants/quiet/metrics')).total_queries, 25);
});

t.test('logs are trimmed by age and size, and go with their tenant', async (t) => {
  await node.catalog("UPDATE query_logs SET created_at = now() - interval '31 days' WHERE source = 'api'");
  await trimLogs.run({ catalog, config: { queryLogDays: 30, queryLogEntries: 10 }, checkpoint() {} } as any);
  const kept = () => node.catalog('SELECT database, count(*)::int FROM query_logs GROUP BY 1 ORDER BY 1');
  t.same(await kept(), [
    { database: 'shop__busy', count: 10 },
    { database: 'shop__quiet', count: 4 },
  ]);
  await account.delete('/tenants/busy?hard=true');
  await account.tenant('busy', 'shop');
  t.equal((await account.get('/tenants/busy/metrics')).total_queries, 0);
  t.same(await kept(), [{ database: 'shop__quiet', count: 4 }]);
});
