import { once } from 'node:events';
import { createServer } from 'node:net';
import t from 'tap';
import { countBackends, peakOfSleepers, SLEEPING } from '../../support/backends.js';
import { connect, query, startPostgres } from '../../support/postgres.js';
import { run } from '../../support/programs.js';
import { outcome, RawLogin, sendCancel } from '../../support/raw-login.js';
import { startTenantry } from '../../support/tenantry.js';
import { until } from '../../support/wait.js';

const BUDGET = 6;
const postgres = await startPostgres();
const node = await startTenantry(t, {
  env: { TENANTRY_DATABASE_URL: postgres.url, TENANTRY_WORKERS: '2', TENANTRY_MAX_BACKENDS: String(BUDGET) },
});
const account = await node.signUp();
const { url } = await account.workspace('app', { mode: 'control' });
const configure = (settings: object) => account.post('/workspaces/app/settings', settings);

async function processes() {
  const { stdout } = await run('ps', ['-A', '-o', 'pid=,ppid=,command=']);
  const rows = [...stdout.matchAll(/^ *(\d+) +(\d+) .*worker\.js$/gm)];
  return rows.map(([, pid, parent]) => ({ pid: Number(pid), parent: Number(parent) }));
}
const workers = async () =>
  (await processes()).filter(({ parent }) => parent === node.process.pid).map(({ pid }) => pid);

/** One after another, so that they go to the workers in turn. */
async function logIn(t: { teardown(fn: () => void): void }, count: number) {
  const clients: RawLogin[] = [];
  while (clients.length < count) clients.push(await until('there is room', () => RawLogin.logIn(url)));
  t.teardown(() => clients.map((client) => client.close()));
  return clients;
}

t.test('max_connections holds across workers', async (t) => {
  await configure({ max_connections: 3 });
  await logIn(t, 3);
  t.same([await outcome(url), await outcome(url)], ['53300', '53300']);
  await configure({ max_connections: 100 });
});

t.test('pool_size holds across workers, even when there are fewer backends than workers', async (t) => {
  const clients = await logIn(t, 6);
  for (const pool_size of [1, 3]) {
    await configure({ pool_size });
    // The workers hear of the change a moment after its reply.
    await peakOfSleepers(clients, 2);
    const peak = await peakOfSleepers(clients, 3);
    t.ok(peak >= 1 && peak <= pool_size, `${peak} at once`);
  }
  await configure({ pool_size: 20 });
});

t.test("the workers and HTTP share the server's budget", async (t) => {
  const clients = await logIn(t, 12);
  const overHttp = account.post('/workspaces/app/queries', { query: 'SELECT pg_sleep(0.2)' });
  const peak = await peakOfSleepers(clients);
  t.ok(peak > 1 && peak <= BUDGET, `${peak} at once`);
  await overHttp;
});

t.test('with all but one backend pinned, the clients of both workers take turns on it', async (t) => {
  await configure({ pool_size: 2 });
  const [holder, ...others] = await logIn(t, 5);
  await holder.query('SELECT pg_advisory_lock(1)');
  const served = new Map(others.map((client) => [client, 0]));
  const keepBusy = async (client: RawLogin) => {
    while (Math.min(...served.values()) < 5) {
      await client.query('SELECT pg_sleep(0.02)');
      served.set(client, served.get(client)! + 1);
    }
  };
  await t.resolves(Promise.all(others.map(keepBusy)));
  await configure({ pool_size: 20 });
});

t.test('a flood through both workers leaves each a backend for a quiet tenant', async (t) => {
  const quiet = await account.workspace('quiet', { mode: 'control' });
  const flooders = await logIn(t, 2 * BUDGET);
  const gate = await connect(await node.physicalUrl(url));
  await gate.query('SELECT pg_advisory_lock(1)');
  const flood = Promise.all(flooders.map((client) => client.query('SELECT pg_advisory_xact_lock_shared(1)')));
  await until(
    'the flood binds',
    async () => (await countBackends(postgres.url, "wait_event = 'advisory'")) >= BUDGET - 2,
  );
  for (const worker of [1, 2]) t.same(await query(quiet.url, 'SELECT 1 AS n'), [{ n: 1 }], `worker ${worker}`);
  await gate.end();
  await flood;
});

t.test('a cancel request works whichever worker it reaches', async (t) => {
  for (const skipped of [0, 1]) {
    const [client] = await logIn(t, 1 + skipped);
    const cancelled = t.rejects(client.query('SELECT pg_sleep(25)'), { code: '57014', message: /user request/ });
    await until('the query runs', () => countBackends(postgres.url, SLEEPING));
    await sendCancel(url, client.cancelKey);
    await cancelled;
  }
});

t.test('a worker that dies or freezes is replaced, and what it held is free again', async (t) => {
  await configure({ max_connections: BUDGET });
  const clients = await logIn(t, BUDGET);
  for (const client of clients.slice(2)) await client.query('BEGIN; SELECT 1');
  const before = await workers();
  process.kill(before[0], 'SIGKILL');
  process.kill(before[1], 'SIGSTOP');
  await Promise.all(clients.map(({ closed }) => closed));
  await until('both are replaced', async () => (await workers()).filter((pid) => !before.includes(pid)).length === 2);
  // Each worker keeps a backend for other tenants.
  for (const client of (await logIn(t, BUDGET)).slice(2)) t.equal(await client.query('BEGIN; SELECT 7'), '7');
});

t.test('SIGTERM lets the transactions in workers end', async (t) => {
  const [idle, ...working] = await logIn(t, 3);
  for (const client of working) await client.query('BEGIN');
  const stopped = node.stop();
  await t.rejects(idle.next(), { code: '57P01' });
  for (const client of working) t.equal(await client.query('SELECT 7; COMMIT'), '7');
  await stopped;
  t.equal(node.process.exitCode, 0);
});

t.test('a busy port is one sentence', async (t) => {
  const squatter = createServer().listen(node.directPort, '127.0.0.1');
  t.teardown(() => once(squatter.close(), 'close'));
  const { message } = await node.start().catch((error) => error);
  t.match(message, `Port ${node.directPort} is in use`);
  t.notMatch(message, /\n\s+at /);
});

t.test('workers end with a main process that is killed', async (t) => {
  await node.start();
  const pids = await workers();
  t.equal(pids.length, 2);
  await node.kill();
  await until('they are gone', async () => !(await processes()).some(({ pid }) => pids.includes(pid)));
});
