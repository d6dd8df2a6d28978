import t from 'tap';
import { clients, install } from '../pool/installation.js';
import { Q } from '../pool/wire-client.js';
import { query, startPostgres, withParts } from '../support/postgres.js';
import { until } from '../support/wait.js';

/** The hard case: the catalog is on the tenants' server. */
const postgres = await startPostgres();
const env = { TENANTRY_DATABASE_URL: postgres.url, TENANTRY_TEMP_LIMIT_MB: '4' };
const { node, account, tenant } = await install(t, env, { errorsExpected: true });
const hog = await tenant({ allow_temp_objects: true }, 'CREATE TABLE jobs (id int, n int)');
const neighbour = await tenant({}, 'CREATE TABLE note (body text)');
const direct = withParts(hog.url, { port: String(node.directPort) });
await query(hog.url, 'INSERT INTO jobs SELECT n, -n FROM generate_series(1, 50000) n');

const GRAB = 'SELECT id FROM jobs WHERE pg_try_advisory_lock(id) ORDER BY n LIMIT 10';
const lockCount = async () => (await query(postgres.url, 'SELECT count(*)::int FROM pg_locks'))[0].count;
const recovered = async () => {
  await until('the locks are gone', async () => (await lockCount()) < 1_000);
  return query(neighbour.url, "INSERT INTO note VALUES ('served') RETURNING body");
};

for (const [port, url] of Object.entries({ pooled: hog.url, direct })) {
  t.test(`${port}: a client that fills the lock table and stays is ended, and no other`, async (t) => {
    const [greedy, modest] = await clients(t, url, 2);
    await modest.sql('SELECT count(pg_advisory_lock(-n)) FROM generate_series(1, 100) n');
    t.equal(await greedy.sql(GRAB), '53200');
    t.equal((await greedy.read()).at(-1), 'closed');
    t.match(greedy.error, "too much of the server's lock table");
    t.same(await recovered(), [{ body: 'served' }]);
    t.equal(await modest.sql('SELECT pg_advisory_unlock(-1)'), 't');
  });
}

t.test('so is one that does it over HTTP, or for a transaction that it keeps open', async (t) => {
  const reply = await account.call('POST', `/tenants/${hog.tenant_id}/query`, {
    query: GRAB,
    blueprint: hog.blueprint,
  });
  t.match(reply.text, '53200');
  await recovered();
  const [greedy] = await clients(t, hog.url, 1);
  await greedy.sql('BEGIN; SELECT count(pg_advisory_xact_lock(id)) FROM jobs WHERE id <= 14000');
  t.equal((await greedy.read()).at(-1), 'closed');
  await recovered();
  t.match(node.output, /"resource":"lock table","databases":\["b1__t1"\]/);
});

t.test('thousands of locks that leave room are left alone', async (t) => {
  const [busy, greedy] = await clients(t, hog.url, 2);
  await busy.sql('SELECT count(pg_advisory_lock(-n)) FROM generate_series(1, 3000) n');
  await greedy.sql(GRAB);
  await greedy.read();
  await until('its locks are gone', async () => (await lockCount()) < 4_000);
  t.equal(
    await busy.sql("SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()"),
    '3000',
  );
  await busy.sql('SELECT pg_advisory_unlock_all()');
});

t.test('a client that holds a server-wide lock for which others wait is ended', async (t) => {
  const [holder] = await clients(t, hog.url, 1);
  await holder.sql('BEGIN; SELECT count(*) FROM pg_shdescription');
  await query(postgres.url, 'BEGIN; LOCK pg_shdescription; COMMIT');
  t.same(await holder.read(), ['E 55P03', 'closed']);
});

t.test('temporary files have a limit that no client can lift', async (t) => {
  const [client] = await clients(t, hog.url, 1);
  t.equal(await client.sql("SET work_mem = '64kB'; SELECT count(*) FROM generate_series(1, 1000000)"), '53400');
  t.equal(await client.sql('SET temp_file_limit = -1'), '42501');
  t.equal(await client.sql('SELECT 1'), '1');
});

t.test('roles from before the limit get it', async (t) => {
  const user = new URL(await node.physicalUrl(neighbour.url, 'write')).username;
  await query(postgres.url, `ALTER ROLE ${user} RESET temp_file_limit`);
  await query(
    postgres.url,
    "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'tenantry-watch'",
  );
  const config = async () =>
    (await query(postgres.url, 'SELECT rolconfig FROM pg_roles WHERE rolname = $1', [user]))[0];
  t.ok(await until('it is set again', async () => (await config()).rolconfig?.includes('temp_file_limit=4MB')));
});

t.test("a database's temporary tables are bounded too", async (t) => {
  const [client] = await clients(t, hog.url, 1);
  client.write(
    Q("SET temp_buffers = '1MB'; CREATE TEMP TABLE big AS SELECT repeat('x', 400) FROM jobs; SELECT pg_sleep(25)"),
  );
  t.same((await client.read()).slice(-2), ['E 53400', 'closed']);
});

t.test('a listener on the direct port that holds up the notification queue is ended, and no other', async (t) => {
  const [listener, patient, sender] = await clients(t, direct, 3);
  await listener.sql('LISTEN flood; COMMIT; BEGIN');
  await patient.sql('BEGIN; SELECT 1');
  await sender.sql("SELECT count(pg_notify('other', n || repeat('x', 7900))) FROM generate_series(1, 18000) n");
  t.same(await listener.read(), ['E 54000', 'closed']);
  t.equal(await patient.sql('SELECT 2'), '2');
});

t.test('the operator suspends a tenant whose client has just filled the lock table', async (t) => {
  const [greedy] = await clients(t, hog.url, 1);
  await greedy.sql(GRAB);
  const suspended = await until('it is suspended', () => account.post(`/tenants/${hog.tenant_id}/suspend`));
  t.equal(suspended.status, 'suspended');
});
