/** A server with a standby, promoted by hand. `npm run chaos -- failover` does this with Patroni, and the catalog too. */
import { rmSync } from 'node:fs';
import t from 'tap';
import { parseServerUrl } from '../../admin/engines/postgres/servers/server-url.js';
import { NOTES, read, write } from '../backups/shop.js';
import { signalServer } from '../chaos/servers/rig.js';
import { connect, query, startPostgres, withParts } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const [node, first, second] = await Promise.all([
  startTenantry(t, { env: { TENANTRY_WORKERS: '2' }, errorsExpected: true }),
  startPostgres(),
  startPostgres(),
]);
const { username, password } = new URL(first.url);
const listing = (...ports: number[]) =>
  `postgresql://${username}:${password}@${ports.map((port) => `127.0.0.1:${port}`)}/postgres`;
const secondUrl = withParts(second.url, { password });
const register = (url: string) => node.operator.call('POST', '/servers', { url, region: 'pair' });
const account = await node.signUp();
const workspace = await account.workspace('shop', { ddl: NOTES });
await account.workspace('plain', { ddl: NOTES });
const moveThere = (tenant: string) =>
  account.patch(`/tenants/${tenant}/isolation`, { blueprint: 'plain', isolation_level: 1, region: 'pair' });
const ARRIVED = { last_error: undefined, databases: [{ region: 'pair' }] };
let id: string;
let url: string;

async function awaitStandbys(server: string, names: string) {
  await query(server, `ALTER SYSTEM SET synchronous_standby_names = '${names}'`);
  await query(server, 'SELECT pg_reload_conf()');
}

t.test('a URL may list several hosts', async (t) => {
  const hostsOf = (url: string) => parseServerUrl(url).address.hosts;
  t.same(hostsOf('postgresql://u:p,@q@a:1, [::1]:2,c/db'), ['a:1', '::1:2', 'c:5432']);
  t.same(hostsOf('postgresql://u:p@/db?host=a,b&port=7'), ['a:7', 'b:7']);
  t.same(hostsOf('postgresql://u:p@/db?host=a,b&port=7,8&target_session_attrs=primary'), ['a:7', 'b:8']);
  t.equal(hostsOf('postgresql://u:p@a:1'), undefined);
  t.equal(parseServerUrl('postgresql://u:p@localhost,db.example.com').address.sslmode, 'require');
  t.throws(() => hostsOf('postgresql:///db?host=a,b,c&port=1,2'), /one for each host/);
  t.throws(() => hostsOf('postgresql://a,b:0'), /port must be/);
  t.throws(() => hostsOf(`postgresql://${'a,'.repeat(9)}a`), /more than 9 hosts/);
});

t.test('registration finds the primary of one cluster', async (t) => {
  await query(second.url, `ALTER ROLE CURRENT_USER PASSWORD '${password}'`);
  t.match((await register(listing(first.port, second.port))).body.error, /different clusters/);
  await second.stop('immediate');
  rmSync(second.cluster.dataFolder, { recursive: true });
  const copy = [
    '-D',
    second.cluster.dataFolder,
    '-d',
    withParts(first.url, { password: '' }),
    '-R',
    '-N',
    '-c',
    'fast',
  ];
  await second.cluster.run('pg_basebackup', copy, { PGPASSWORD: password });
  await second.start();
  t.match((await register(listing(second.port, second.port))).body.error, /none of its hosts is a primary/);
  const { body } = await register(listing(second.port, first.port));
  t.has(body, { port: first.port, hosts: [`127.0.0.1:${second.port}`, `127.0.0.1:${first.port}`] });
  id = body.id;
  ({ url } = await account.tenant('acme', 'shop', { region: 'pair' }));
});

t.test('a commit that no standby has is not acknowledged, even if its wait is cancelled', async (t) => {
  await awaitStandbys(first.url, 'absent');
  const cancel =
    "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND usename ~ '^td_'";
  const client = await connect(url);
  await until(
    'it holds',
    async () => (await client.query('SHOW synchronous_standby_names')).rows[0].synchronous_standby_names,
  );
  const refused = t.rejects(client.query("INSERT INTO notes (body) VALUES ('unsure')"), { code: '08006' });
  await until('a commit waits', async () => (await query(first.url, cancel)).length);
  await refused;
  await awaitStandbys(first.url, '*');
  await query(url, 'DELETE FROM notes');
});

t.test('clients, a deployment and a move go on at the new primary, though the old one closes nothing', async (t) => {
  const mover = await account.tenant('mover', 'plain');
  await write(mover.url, 'moved');
  await write(url, 'before');
  await query(workspace.url, 'ALTER TABLE notes ADD title text');
  const [busy, idle] = [await connect(url), await connect(url)];
  await busy.query('BEGIN; SELECT');

  signalServer(first, 'SIGSTOP');
  const cut = t.rejects(busy.query('SELECT 1'), { code: '08006' });
  const deployed = account.deploy('shop');
  await moveThere('mover');
  await query(secondUrl, 'SELECT pg_promote()');
  await cut;
  await until('it is recorded', async () => (await node.operator.get(`/servers/${id}`)).port === second.port);
  await idle.query("INSERT INTO notes (body) VALUES ('after')");
  await idle.end();
  t.equal((await deployed).status, 'completed');
  t.match(await account.tenantBecomes('mover', 'ready'), ARRIVED);
  t.same([await read(url), await read(mover.url)], [['before', 'after'], ['moved']]);
});

t.test('while there is no primary work waits, and a former one that is back gets none', async (t) => {
  signalServer(first, 'SIGCONT');
  await account.tenant('late', 'plain');
  await query(workspace.url, 'ALTER TABLE notes ADD summary text');
  await second.stop();
  await moveThere('late');
  const deployed = account.deploy('shop');
  const tries = new Set<string>();
  await until('the move has been tried more often than a failing one is', async () => {
    for (const { id } of await node.catalog(
      "SELECT id FROM graphile_worker.jobs WHERE task_identifier = 'tenants.move'",
    ))
      tries.add(id);
    return tries.size > 4;
  });
  await t.rejects(write(url, 'lost'), { code: '08006' });
  await second.start();
  t.equal((await deployed).status, 'completed');
  t.match(await account.tenantBecomes('late', 'ready'), ARRIVED);
  t.same(await read(url), ['before', 'after']);
});
