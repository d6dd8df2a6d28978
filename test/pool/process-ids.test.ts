import t from 'tap';
import { connect, query, withParts } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { clients, install } from './installation.js';
import { B, batch, E, P, Q, SYNC, type WireClient } from './wire-client.js';

const { node, workspace, tenant, as, sleeping } = await install(t, { TENANTRY_WORKERS: '2' });
const shop = await workspace({}, 'CREATE TABLE note (body text)');
const stranger = await tenant({}, 'CREATE TABLE note (body text)');
const direct = (url: string) => withParts(url, { port: String(node.directPort) });
const pidOf = (client: WireClient) => String(client.raw.cancelKey.readInt32BE());
const PORTS = { pooled: shop.url, direct: direct(shop.url) };

for (const [port, url] of Object.entries(PORTS)) {
  t.test(`${port}: pg_backend_pid() is the id from the login`, async (t) => {
    const [one, other] = await clients(t, url, 2);
    const pid = pidOf(one);
    t.same(await one.send(Q('SELECT pg_backend_pid()')), ['T pg_backend_pid:23', `D ${pid}`, 'C SELECT 1', 'Z I']);
    for (const sql of [
      'select PG_CATALOG."pg_backend_pid" ( /* why not */ )',
      'SELECT pg_backend_pid FROM pg_backend_pid()',
      'SELECT p FROM pg_backend_pid() AS p WHERE p IS NOT DISTINCT FROM pg_backend_pid()',
      'WITH me AS (SELECT pg_backend_pid()) SELECT pid FROM pg_catalog.pg_stat_activity, me WHERE pid = pg_backend_pid',
      'SELECT pg_stat_ssl.pid FROM pg_stat_ssl WHERE pid = pg_backend_pid()',
    ]) {
      t.equal(await one.sql(sql), pid, sql);
      t.equal(await one.result(batch(sql)), pid);
    }
    t.equal(await one.sql("SELECT 'pg_backend_pid()'"), 'pg_backend_pid()');
    for (const client of [one, other]) await client.send(P('s', 'SELECT pg_backend_pid()'), SYNC);
    for (const client of [one, other, one, other]) t.equal(await client.result(B('s'), E(), SYNC), pidOf(client));
  });

  t.test(`${port}: another connection cancels or ends a client by that id`, async (t) => {
    const [victim, idle, suicidal] = await clients(t, url, 3);
    const [other] = await clients(t, shop.url, 1);
    await other.send(P('cancel', 'SELECT pg_cancel_backend($1)'), SYNC);
    const ways = {
      literal: Q(`SELECT pg_cancel_backend(${pidOf(victim)})`),
      parameter: batch('SELECT pg_cancel_backend($1);', [pidOf(victim)]),
      prepared: Buffer.concat([B('cancel', [pidOf(victim)]), E(), SYNC]),
      found: Q(
        "SET client_min_messages = error; SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE query ~ '^INSERT'",
      ),
    };
    for (const [way, messages] of Object.entries(ways)) {
      const writing = victim.sql(`INSERT INTO note SELECT '${port} ${way}' FROM pg_sleep(60)`);
      await sleeping(`${port} ${way}`);
      const lines = await other.send(messages);
      t.same(
        lines.filter((line) => /^[DEN] /.test(line)),
        ['D t'],
        way,
      );
      t.equal(await writing, '57014');
    }
    t.equal(await victim.sql('SELECT count(*) FROM note'), '0');
    const sleep = victim.sql(`SELECT pg_sleep(60), '${port} by key'`);
    await sleeping(`${port} by key`);
    await victim.cancel();
    t.equal(await sleep, '57014', 'the cancel key works too');

    t.equal(await other.sql(`SELECT pg_terminate_backend(${pidOf(idle)}) WHERE false`), 'ok');
    t.equal(await idle.sql('SELECT 1'), '1');
    t.equal(await other.sql(`SELECT * FROM pg_terminate_backend(${pidOf(idle)}, 5000)`), 't');
    t.same(await idle.read(), ['E 57P01', 'closed']);

    await victim.sql('BEGIN; LOCK note');
    t.equal(await other.sql(`SELECT pg_terminate_backend(${pidOf(victim)}); TRUNCATE note`), 't', 'at once');
    t.same(await victim.read(), ['E 57P01', 'closed']);

    t.equal(await suicidal.sql('SELECT pg_cancel_backend(pg_backend_pid()), pg_sleep(60)'), '57014');
    t.equal(await suicidal.result(batch('SELECT pg_terminate_backend($1)', [pidOf(suicidal)])), '57P01');
  });

  t.test(`${port}: the views of sessions and locks go by that id`, async (t) => {
    const [holder, waiter] = await clients(t, url, 2, { application_name: 'till' });
    const [admin] = await clients(t, shop.url, 1);
    await admin.send(P('row', 'SELECT state, query, application_name FROM pg_stat_activity WHERE pid = $1'), SYNC);
    const row = (client: WireClient) => admin.result(B('row', [pidOf(client)]), E(), SYNC);
    await holder.sql('SELECT 42');
    t.equal(await row(holder), 'idle|SELECT 42|till');
    await holder.sql('BEGIN; LOCK note');
    t.equal(await row(holder), 'idle in transaction|BEGIN; LOCK note|till');
    const reading = waiter.sql('TABLE note');
    const blockers = `SELECT pg_blocking_pids(pid) FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND pid = ${pidOf(waiter)}`;
    await until('it waits', async () => (await admin.sql(blockers)) === `{${pidOf(holder)}}`);
    t.equal(await row(waiter), 'active|TABLE note|till');
    const locks = "SELECT pid, granted FROM pg_locks WHERE relation = 'note'::regclass ORDER BY 2";
    t.equal(await admin.sql(locks), `${pidOf(waiter)}|f,${pidOf(holder)}|t`);
    await holder.sql('COMMIT');
    await reading;
    t.match(await admin.sql('BEGIN; SELECT FROM pg_stat_activity; SELECT current_user; COMMIT'), /_owner$/);
  });

  t.test(`${port}: a notification names its sender by that id`, async (t) => {
    const listener = await connect(url);
    t.teardown(() => listener.end());
    const senders: string[] = [];
    listener.on('notification', ({ processId }) => senders.push(String(processId)));
    await listener.query('LISTEN news');
    t.same((await listener.query('SELECT pg_listening_channels()')).rows, [{ pg_listening_channels: 'news' }]);
    await listener.query("NOTIFY news, 'own'");
    t.same(senders.splice(0), [String((listener as any).processID)]);
    const others = [...(await clients(t, PORTS.pooled, 3)), ...(await clients(t, PORTS.direct, 1))];
    for (const other of others) await other.sql('NOTIFY news');
    for (const other of others) await other.result(batch("SELECT pg_notify('news', $1)", ['x']));
    await listener.query('SELECT 1');
    t.same(senders, [...others, ...others].map(pidOf));
  });
}

t.test('a signal does not wait for the backend that it would free', async (t) => {
  const { url } = await workspace({ pool_size: 1 });
  const [victim, other] = await clients(t, url, 2);
  const sleep = victim.sql("SELECT pg_sleep(60), 'the only backend'");
  await sleeping('the only backend');
  t.equal(await other.result(batch('SELECT pg_cancel_backend($1);', [pidOf(victim)])), 't');
  t.equal(await sleep, '57014');
  await victim.sql('BEGIN');
  t.equal(await other.sql(`SELECT pg_terminate_backend(${pidOf(victim)})`), 't');
  t.same(await victim.read(), ['E 57P01', 'closed']);
});

t.test('an id means nothing in another database, and a weaker role can neither read nor signal', async (t) => {
  const [pooled] = await clients(t, shop.url, 1);
  const [own] = await clients(t, direct(shop.url), 1);
  const [outsider] = await clients(t, stranger.url, 1);
  const [reader] = await clients(t, await as('read', shop.url), 1);
  t.match(await outsider.send(Q(`SELECT pg_terminate_backend(${pidOf(pooled)})`)), [/^T/, 'N 01000', 'D f']);
  t.equal(await outsider.sql(`SELECT pg_terminate_backend(${pidOf(own)})`), '42501');
  await own.sql('SELECT pg_advisory_lock(1)');
  for (const view of ['pg_stat_activity', 'pg_locks'])
    t.equal(await outsider.sql(`SELECT DISTINCT pid FROM ${view}`), pidOf(outsider));
  for (const client of [pooled, own]) {
    t.equal(
      await reader.sql(`SELECT query FROM pg_stat_activity WHERE pid = ${pidOf(client)}`),
      '<insufficient privilege>',
    );
    t.equal(await reader.sql(`SELECT pg_terminate_backend(${pidOf(client)})`), '42501');
    for (const forger of [outsider, reader]) await forger.sql(`SELECT pg_cancel_backend(-2 * ${pidOf(client)} - 1)`);
    t.equal(await client.sql('SELECT 1'), '1');
  }
  t.equal(await pooled.sql(`SELECT pg_terminate_backend(${pidOf(reader)})`), 't');
  t.same(await reader.read(), ['E 57P01', 'closed']);
});

t.test('a client on another node is listed and ended', async (t) => {
  const env = { TENANTRY_DATABASE_URL: node.joinUrl, TENANTRY_MASTER_KEY: node.env.TENANTRY_MASTER_KEY };
  const second = await startTenantry(t, { mode: 'proxy', env });
  const far = await clients(t, withParts(stranger.url, { port: String(second.proxyPort) }), 12);
  for (const client of far) await client.sql(`SELECT '${'é'.repeat(600)}'`);
  const listed = "SELECT pid FROM pg_stat_activity WHERE query LIKE 'SELECT ''é%' ORDER BY 1";
  await until('the nodes know of each other', async () => (await query(stranger.url, listed)).length === far.length);
  const ended = await query(stranger.url, 'SELECT pg_terminate_backend($1)', [pidOf(far[0])]);
  t.same(ended, [{ pg_terminate_backend: true }]);
  t.same(await far[0].read(), ['E 57P01', 'closed']);
});
