import t from 'tap';
import { clients, install } from '../pool/installation.js';
import { B, E, P, Q, SYNC } from '../pool/wire-client.js';
import { countBackends, SLEEPING } from '../support/backends.js';
import { query, startPostgres } from '../support/postgres.js';
import { until } from '../support/wait.js';

const server = await startPostgres({ max_connections: 20, fsync: 'off' });
const { node, account, tenant, changeRoute, metric } = await install(t, { TENANTRY_DATABASE_URL: server.url });
const [{ max_backends: budget }] = await node.catalog('SELECT max_backends FROM servers');
const first = await tenant({ pool_size: 50 }, 'CREATE TABLE t (n int)');
const tenants = [first];
while (tenants.length < 50) tenants.push(await account.tenant(`more${tenants.length}`, first.blueprint));

t.test('50 tenants are all served by a server that allows 20 connections', async (t) => {
  const work = tenants.map(async ({ url }, n) => {
    const [client] = await clients(t, url, 1);
    await client.sql(`SET app.n = ${n}`);
    await client.send(P('s', "INSERT INTO t VALUES (current_setting('app.n')::int)"), SYNC);
    await client.send(B('s'), E(), SYNC);
    t.equal(await client.sql('TABLE t'), `${n}`);
  });
  await Promise.all(work);
  t.ok(budget < 20 && (await countBackends(server.url)) <= budget);
});

t.test('a tenant that floods the server leaves room for the others, and for the control plane', async (t) => {
  const flood = await clients(t, first.url, 25);
  for (const client of flood) client.write(Q('SELECT pg_sleep(25)'));
  await until('the flood has its share', async () => (await countBackends(server.url, SLEEPING)) >= budget - 2);
  for (const { url, directUrl } of tenants.slice(1, 4)) {
    for (const each of [url, directUrl]) t.same(await query(each, 'SELECT count(*)::int FROM t'), [{ count: 1 }]);
  }
  await account.tenant('late', first.blueprint);
  t.ok((await metric('waiting_clients')) >= 25 - budget, 'while the flood still waits');
});

t.test('idle clients of the direct port cannot take the last backend from other tenants', async (t) => {
  const logins = Array.from({ length: budget }, () => clients(t, first.directUrl, 1));
  await until('only one is left waiting', async () => (await metric('backends{state="in_use"')) === budget - 1);
  await query(server.url, 'SELECT pg_sleep(0.6) -- longer than a tenant waits before it may draw on the reserve');
  t.same(await query(tenants[1].url, 'SELECT count(*)::int FROM t'), [{ count: 1 }]);
  t.equal(await metric('waiting_clients'), 1);
  await Promise.all(logins.map(async (login) => (await login)[0].close()));
});

t.test('backends that come free go to the tenant that has the fewest', async (t) => {
  const [greedy, modest] = [await clients(t, first.url, 30), await clients(t, tenants[1].url, 8)];
  let done = false;
  const loops = [greedy, modest].flatMap((group, n) =>
    group.map(async (client) => {
      while (!done) await client.sql(`SELECT pg_sleep(0.2) AS group${n}`);
    }),
  );
  const share = () => countBackends(server.url, `${SLEEPING} AND query LIKE '%group1'`);
  t.ok(await until('the shares are level', async () => (await share()) >= Math.floor((budget - 2) / 2)));
  done = true;
  await Promise.all(loops);
});

t.test('during a hold open transactions end, new ones wait, and a pinned client is told to reconnect', async (t) => {
  const { url } = tenants[2];
  const [open, waiting, pinned] = await clients(t, url, 3);
  await waiting.sql("SET app.who = 'me'; PREPARE p AS SELECT count(*), current_setting('app.who') FROM t");
  await pinned.sql('SELECT pg_advisory_lock(1)');
  await open.sql('BEGIN; INSERT INTO t VALUES (0)');
  await changeRoute(url, 'held = true');
  const answer = waiting.sql('EXECUTE p');
  await until('it waits', () => metric('waiting_clients{cause="hold"'));
  t.same(await pinned.read(), ['E 57P01', 'closed']);
  t.equal(await open.sql('COMMIT'), 'ok');
  const database = new URL(await node.physicalUrl(url)).pathname.slice(1);
  await until('no backend is left', async () => (await countBackends(server.url, `datname = '${database}'`)) === 0);
  await changeRoute(url, 'held = false');
  t.equal(await answer, '2|me');
});

t.test("a dead server gives its tenants a prompt error, and is no one else's trouble", async (t) => {
  const remote = await startPostgres({ fsync: 'off' });
  await node.operator.post('/servers', { url: remote.url, region: 'far', kind: 'shared' });
  const far = await account.tenant('far', first.blueprint, { region: 'far' });
  const [[idle, busy], [near]] = [await clients(t, far.url, 2), await clients(t, first.url, 1)];
  busy.write(Q('BEGIN; SELECT pg_sleep(600)'));
  await until('it runs', () => countBackends(remote.url, SLEEPING));
  await remote.stop('immediate');
  t.same((await busy.read()).slice(-2), ['E 08006', 'closed']);
  t.equal(await idle.sql('SELECT 1'), '08006');
  t.equal(await near.sql('SELECT 1'), '1');
  await remote.start();
  t.equal(await idle.sql('SELECT 1'), '1', 'the same connection works again');
});
