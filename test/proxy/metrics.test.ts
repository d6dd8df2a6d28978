import t from 'tap';
import { Api } from '../support/api.js';
import { withParts } from '../support/postgres.js';
import { outcome, RawLogin } from '../support/raw-login.js';
import { reservePort } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const node = await startTenantry(t, { env: { TENANTRY_WORKERS: '2' } });
const account = await node.signUp();
await account.workspace('shop', { ddl: 'CREATE TABLE items (id int)' });
await account.post('/workspaces/shop/settings', { pool_size: 1 });
const acme = await account.tenant('acme', 'shop');

/** Each series with its value. A line that Prometheus could not read throws. */
async function scrape(api = node.operator) {
  const { text } = await api.call('GET', '/metrics');
  const samples = text.split('\n').filter((line) => line && !line.startsWith('#'));
  return new Map(
    samples.map((line) => {
      const [, series, value] = /^([a-z_]+(?:\{(?:\w+="[^"]*",?)+\})?) ([\d.e+-]+)$/.exec(line)!;
      return [series, Number(value)];
    }),
  );
}
const reaches = (series: string, value: number) =>
  until(`${series} is ${value}`, async () => (await scrape()).get(series) === value, 30_000);

t.test('clients, backends, waits, pins, latency and refusals are counted over all workers', async (t) => {
  const [pinned, waiter] = [await RawLogin.logIn(acme.url), await RawLogin.logIn(acme.url)];
  await pinned.query('SELECT pg_advisory_lock(1)');
  const waited = waiter.query('SELECT pg_sleep(0.3)');
  await reaches('tenantry_pool_waiting_clients{cause="capacity"}', 1);
  await reaches('tenantry_pool_pinned_clients{reason="advisory_lock"}', 1);
  await reaches('tenantry_pool_clients{port="pooled"}', 2);
  await reaches('tenantry_pool_backends{state="in_use"}', 1);
  await pinned.query('SELECT pg_advisory_unlock(1)');
  await waited;
  await t.rejects(waiter.query('DROP TABLE items'), { code: '42501' });
  await outcome(withParts(acme.url, { password: 'wrong' }));
  for (const client of [pinned, waiter]) client.close();
  await reaches('tenantry_pool_clients{port="pooled"}', 0);

  const figures = await scrape();
  t.has(Object.fromEntries(figures), {
    'tenantry_pool_pinned_clients{reason="advisory_lock"}': 0,
    'tenantry_pool_pins_total{reason="advisory_lock"}': 1,
    'tenantry_pool_refusals_total{sqlstate="42501"}': 1,
    'tenantry_wire_logins_total{result="28P01"}': 1,
  });
  const within = (seconds: string) => figures.get(`tenantry_pool_statement_seconds_bucket{le="${seconds}"}`)!;
  t.ok(within('+Inf') > within('0.25'), 'the sleep is among the slow statements');
  t.equal(within('+Inf'), figures.get('tenantry_pool_statement_seconds_count'));
  t.ok(figures.get('tenantry_pool_wait_seconds_count')! >= 1);
});

t.test('jobs are counted by name, whichever node they are for', async (t) => {
  await node.catalog("SELECT graphile_worker.add_job('backups.take@elsewhere-' || n) FROM generate_series(1, 3) n");
  await node.catalog("SELECT graphile_worker.add_job('backups.take', run_at => now() + interval '1 day')");
  await reaches('tenantry_jobs{name="backups.take",state="waiting"}', 3);
  t.equal((await scrape()).get('tenantry_jobs{name="backups.take",state="scheduled"}'), 1);
});

t.test("the backup age is the longest of any tenant's", async (t) => {
  const age = async () => (await scrape()).get('tenantry_backup_age_seconds{kind="tenant"}')!;
  await node.catalog("UPDATE routes SET created_at = now() - interval '10 hours' WHERE kind = 'tenant'");
  t.ok((await age()) >= 36_000);
  await account.post('/tenants/acme/backup');
  t.ok(await until('the backup counts', async () => (await age()) < 3_600));
});

t.test('nothing that a client chooses makes a new series', async (t) => {
  const visit = async (name: string) => {
    const client = await RawLogin.logIn((await account.tenant(name, 'shop')).url);
    await client.query(`SET application_name = ${name}`);
    await client.query(`SELECT ${name}`).catch(() => {});
    client.close();
    await outcome(withParts(acme.url, { username: name, pathname: name }));
    for (const path of [`/tenants/${name}`, `/${name}`]) await account.call('GET', path);
    return [...(await scrape()).keys()].filter((series) => !series.startsWith('tenantry_jobs'));
  };
  await scrape();
  const [first, second] = [await visit('chosen_one'), await visit('chosen_two')];
  t.same(second.sort(), first.sort());
  t.notMatch(second.join(), new RegExp(`chosen|acme|${account.projectId}`));
});

t.test('a node with only the proxy serves its own on the status port', async (t) => {
  const { TENANTRY_MASTER_KEY, TENANTRY_OPERATOR_TOKEN } = node.env;
  const TENANTRY_STATUS_PORT = String(await reservePort());
  const env = {
    TENANTRY_DATABASE_URL: node.joinUrl,
    TENANTRY_MASTER_KEY,
    TENANTRY_OPERATOR_TOKEN,
    TENANTRY_STATUS_PORT,
  };
  const proxy = await startTenantry(t, { mode: 'proxy', env });
  const status = new Api(`http://127.0.0.1:${TENANTRY_STATUS_PORT}`);
  const replies = await Promise.all(
    ['/health', '/ready', '/metrics', '/tenants'].map((path) => status.call('GET', path)),
  );
  t.same(
    replies.map((reply) => reply.status),
    [200, 200, 401, 404],
  );
  t.match(await status.as(account.apiKey).call('GET', '/metrics'), { status: 401 });
  await outcome(withParts(acme.url, { port: String(proxy.proxyPort) }));
  t.equal((await scrape(status.as(TENANTRY_OPERATOR_TOKEN))).get('tenantry_wire_logins_total{result="ok"}'), 1);
});
