import t from 'tap';
import { countBackends, peakOfSleepers, REAL_PID, SLEEPING } from '../../support/backends.js';
import { connect, query, startPostgres, withParts } from '../../support/postgres.js';
import { psql } from '../../support/programs.js';
import { outcome, RawLogin, sendCancel } from '../../support/raw-login.js';
import { startTenantry } from '../../support/tenantry.js';
import { until } from '../../support/wait.js';

/** Too small for a reserve, so that one database can take all of it. */
const BUDGET = 3;
const postgres = await startPostgres();
const env = {
  TENANTRY_DATABASE_URL: postgres.url,
  TENANTRY_MASTER_KEY: 'ab'.repeat(32),
  TENANTRY_MAX_BACKENDS: String(BUDGET),
};
const first = await startTenantry(t, { env });
const second = await startTenantry(t, {
  mode: 'proxy',
  env: { ...env, TENANTRY_CATALOG_GRACE_MS: '2000', TENANTRY_DRAIN_TIMEOUT_MS: '3000' },
});
const account = await first.signUp();
const { url } = await account.workspace('app', { mode: 'control', ddl: 'CREATE TABLE items (id int)' });
const onSecond = (text: string) => withParts(text, { port: String(second.proxyPort) });

async function logIn(t: { teardown(fn: () => void): void }, target: string, count = 1) {
  const clients = await Promise.all(Array.from({ length: count }, () => RawLogin.logIn(target)));
  t.teardown(() => clients.map((client) => client.close()));
  return clients;
}

async function takeWholeBudget(t: { teardown(fn: () => void): void }, target: string) {
  const clients = await logIn(t, target, BUDGET);
  return Promise.all(clients.map((client) => client.query('BEGIN; SELECT 7')));
}

async function projectKey() {
  const key = await account.post('/apikeys', { name: 'app', role: 'read', scope_type: 'project', scope_values: [] });
  return { id: key.id, url: withParts(url, { password: key.proxy_password }) };
}

t.test("one node's authority verifies the other", async (t) => {
  const search = `sslmode=verify-full&sslrootcert=${first.dataDir}/ca.pem`;
  t.match(await psql(withParts(onSecond(url), { search }), 'SELECT 7'), { stdout: '7' });
});

t.test('a revocation reaches the other node', async (t) => {
  const key = await projectKey();
  const [client] = await logIn(t, onSecond(key.url));
  await account.delete(`/apikeys/${key.id}`);
  await t.rejects(client.next(), { code: '57P01' });
  t.equal(await outcome(onSecond(key.url)), '28P01');
});

t.test('a cancel request that arrives at the other node works', async (t) => {
  const [client] = await logIn(t, url);
  const cancelled = t.rejects(client.query('SELECT pg_sleep(25)'), { code: '57014', message: /user request/ });
  await until('the query runs', () => countBackends(postgres.url, SLEEPING));
  await sendCancel(onSecond(url), client.cancelKey);
  await cancelled;
});

t.test("busy nodes share the server's budget", async (t) => {
  const clients = [...(await logIn(t, url, 5)), ...(await logIn(t, onSecond(url), 5))];
  const peak = await peakOfSleepers(clients);
  t.ok(peak > 1 && peak <= BUDGET, `${peak} at once`);
});

t.test('with the catalog down, connections go on and known passwords work for a time', async (t) => {
  const key = await projectKey();
  const [{ name }] = await first.catalog('SELECT current_database() AS name');
  const [[onKey], [open], [openOnSecond]] = [
    await logIn(t, key.url),
    await logIn(t, url),
    await logIn(t, onSecond(url)),
  ];
  // This leaves the first node with no share at all.
  const holders = await logIn(t, onSecond(url), BUDGET - 1);
  await Promise.all([openOnSecond, ...holders].map((client) => client.query('BEGIN; SELECT 1')));
  const allowConnections = (allow: boolean) =>
    query(postgres.url, `ALTER DATABASE "${name}" ALLOW_CONNECTIONS ${allow}`);
  t.teardown(() => allowConnections(true));
  const insider = await connect(withParts(postgres.url, { pathname: name }), { application_name: 'insider' });
  await allowConnections(false);
  const cutOff =
    "SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = $1 AND application_name <> 'insider'";
  await query(postgres.url, cutOff, [name]);
  await insider.query('UPDATE api_keys SET revoked_at = now() WHERE id = $1', [key.id]);
  await insider.end();

  t.same(await query(url, 'SELECT 7 AS n'), [{ n: 7 }]);
  t.equal(await outcome(withParts(url, { pathname: 'other_workspace' })), '57P03', 'what is not cached is not judged');
  await until('the shorter grace is over', async () => (await outcome(onSecond(url))) === '57P03');
  t.same([await open.query('SELECT 7'), await openOnSecond.query('SELECT 7')], ['7', '7']);
  for (const client of [openOnSecond, ...holders]) await client.query('COMMIT');

  await allowConnections(true);
  await t.rejects(onKey.next(), { code: '57P01' }, 'a change that was missed takes effect');
  await until('logins work again', async () => (await outcome(onSecond(url))) === 'ok');
  t.same([await open.query('SELECT 7'), await openOnSecond.query('SELECT 7')], ['7', '7']);
});

t.test("a frozen node's backends are ended and its share is taken over; thawed, it serves again", async (t) => {
  const [frozen] = await logIn(t, onSecond(url));
  await frozen.query('BEGIN; INSERT INTO items VALUES (1)');
  const pid = await frozen.query(REAL_PID);
  // Without its session, which the last test cut, it would count as dead and not as frozen.
  const listed = `SELECT FROM proxy_nodes JOIN pg_stat_activity ON pid = session_pid, jsonb_each(claims)
    WHERE value->'pids' @> $1`;
  await until('its backend is on record', async () => (await first.catalog(listed, [pid])).length);
  second.process.kill('SIGSTOP');
  await until('the backend is ended', async () => (await countBackends(postgres.url, `pid = ${pid}`)) === 0);
  await t.test('the other node has the whole budget', async (t) => {
    t.same(await takeWholeBudget(t, url), Array(BUDGET).fill('7'));
  });
  second.process.kill('SIGCONT');
  await t.rejects(frozen.query('COMMIT'));
  t.same(await query(onSecond(url), 'SELECT count(*)::int FROM items'), [{ count: 0 }]);
});

t.test('SIGTERM lets a transaction end, but does not wait for ever', async (t) => {
  const [idle, working, stuck] = await logIn(t, onSecond(url), 3);
  await working.query('BEGIN; INSERT INTO items VALUES (2)');
  await stuck.query('BEGIN; INSERT INTO items VALUES (3)');
  const stopped = second.stop();
  await t.rejects(idle.next(), { code: '57P01' });
  await working.query('COMMIT');
  await t.rejects(RawLogin.open(onSecond(url)), { code: 'ECONNREFUSED' });
  await t.rejects(stuck.next(), { code: '57P01' });
  await stopped;
  t.same(await query(url, 'TABLE items'), [{ id: 2 }]);
  t.equal((await first.catalog('TABLE proxy_nodes')).length, 1);
});

t.test("an idle node gives up all its share, and a dead node's comes back", async (t) => {
  await second.start();
  t.same(await takeWholeBudget(t, onSecond(url)), Array(BUDGET).fill('7'));
  await second.kill();
  t.same(await takeWholeBudget(t, url), Array(BUDGET).fill('7'));
});
