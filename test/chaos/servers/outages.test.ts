import { readFileSync } from 'node:fs';
import t from 'tap';
import { Cluster } from '../../../admin/engines/postgres/servers/cluster.js';
import { clientConfig } from '../../../admin/engines/postgres/servers/server-url.js';
import { makeClusterFolder } from '../../../admin/servers/cluster-host.js';
import { NOTES, read, write } from '../../backups/shop.js';
import { connect, query, startPostgres, withParts } from '../../support/postgres.js';
import { reservePort } from '../../support/scratch.js';
import { startTenantry } from '../../support/tenantry.js';
import { until } from '../../support/wait.js';
import { evacuationEnds, operatorAt, outageShows, signalServer } from './rig.js';

const [node, far, other] = await Promise.all([
  startTenantry(t, { errorsExpected: true }),
  startPostgres(),
  startPostgres(),
]);
const { operator } = node;
const shell = operatorAt(node);
const account = await node.signUp();
await account.workspace('shop', { ddl: NOTES });
const { id } = await operator.post('/servers', { url: far.url, region: 'far' });
const acme = await account.tenant('acme', 'shop', { region: 'far' });
await write(acme.url, 'first');
const [storage_path] = (await account.post('/tenants/acme/backup')).paths;

const path = `/servers/${id}`;
const reasonOf = async (method: string, path: string, body: object) => {
  const reply = await operator.call(method, path, body);
  return `${reply.status} ${reply.body.reason}`;
};
const isReachable = async () => (await account.get('/tenants/acme')).databases[0].reachable;
const url = withParts(far.url, { password: 'changed-hunter2' });
const replica = new Cluster(far.cluster.host, 'replica');
const replicaPort = await reservePort();

t.test('a changed password shows, and is mended by giving the new URL', async (t) => {
  await query(far.url, "ALTER ROLE tenantry PASSWORD 'changed-hunter2'");
  await outageShows(node, id, 'login_refused');
  t.equal(await isReachable(), false);
  t.match(await shell.attempt('doctor'), { code: 1, stdout: /refuses Tenantry's login.*servers update/ });
  t.equal(await reasonOf('POST', `${path}/evacuate`, { region: 'local' }), '409 server_refuses');
  t.equal(await reasonOf('PATCH', path, { url: far.url }), '400 server_login_failed');
  t.equal(await reasonOf('PATCH', path, { url: other.url }), '409 other_cluster');
  t.has(await shell.json(`servers update ${id}`, url), { reachable: true, outage: null });
  t.equal((await account.post('/tenants/acme/backup')).status, 'completed');
  t.notMatch(node.output, 'hunter2');
});

t.test('the budget can be changed, as far as there is room', async (t) => {
  t.has(await operator.patch(path, { max_backends: 7 }), { max_backends: 7 });
  t.match(await operator.patch(path, { max_backends: 5000 }), { max_backends: 172, warnings: [/no more/] });
  t.has(await operator.patch(path, {}), { max_backends: 172 });
  const [first] = (await operator.get('/servers')).servers;
  t.equal(await reasonOf('PATCH', `/servers/${first.id}`, { url: other.url }), '409 server_not_registered');
  await operator.patch(`/servers/${first.id}`, { max_backends: 90 });
});

t.test('a cluster that has no port yet is not dialled', async (t) => {
  const address = { host: '127.0.0.1', port: 0, sslmode: 'disable' } as const;
  t.throws(() => clientConfig({ address, user: 'tenantry', password: 'x', database: 'postgres' }), /not running/);

  // The driver's default port is made one of this test's, so a mistake would show here and reach nothing else.
  await node.catalog(
    `INSERT INTO servers (kind, provider, home_id, region, status, address, superuser, sealed_password, maintenance_database, max_backends)
     SELECT 'dedicated', 'local', home_id, region, 'starting', $1, 'strayed', sealed_password, 'postgres', 1 FROM servers WHERE is_first`,
    [address],
  );
  await node.kill();
  await node.start({ PGHOST: '127.0.0.1', PGPORT: String(other.port) });
  await until('the jobs are taken over', async () => {
    return node.output.includes('taking over') && (await node.catalog('SELECT FROM job_runners')).length === 1;
  });
  t.notMatch(readFileSync(other.cluster.logFile, 'utf8'), 'strayed');
  await node.catalog("DELETE FROM servers WHERE status = 'starting'");
  t.equal((await operator.get('/servers')).servers[0].max_backends, 90, "the first server's budget outlasts a restart");
  const zero = `postgresql://x@127.0.0.1:${other.port}/x?port=`;
  for (const port of ['0', 'many'])
    t.match((await operator.call('POST', '/servers', { url: zero + port })).body.error, /its port must/);
});

t.test('a server that hangs shows, holds up no work, and is back when it answers', async (t) => {
  const holder = await connect(await node.physicalUrl(acme.url));
  await holder.query('BEGIN; LOCK notes');
  const backup = account.call('POST', '/tenants/acme/backup');
  await until('the dump waits', async () => (await query(url, 'SELECT FROM pg_locks WHERE NOT granted')).length);
  signalServer(far, 'SIGSTOP');
  await outageShows(node, id, 'hung');
  t.equal(await isReachable(), false);
  t.match((await account.call('POST', '/tenants/acme/rollback', { storage_path })).body, {
    outage: 'hung',
    error: /evacuate/,
  });
  await until('the backup fails', async () => (await operator.get('/backups?status=failed')).count);
  signalServer(far, 'SIGCONT');
  await Promise.all([holder.end(), backup]);
  await outageShows(node, id, null);
  t.same(await read(acme.url), ['first']);
});

t.test('a replica takes its place once it is promoted, and the old primary is off', async (t) => {
  await makeClusterFolder(replica.host, replica.folder);
  await far.cluster.run('pg_basebackup', ['-d', url, '-D', replica.dataFolder, '-R', '-c', 'fast']);
  const change = { url: withParts(url, { port: String(await replica.start(replicaPort)) }) };
  t.equal(await reasonOf('PATCH', path, change), '409 server_is_standby');
  await replica.run('pg_ctl', ['promote', '-D', replica.dataFolder, '--wait']);
  t.equal(await reasonOf('PATCH', path, change), '409 two_primaries');
  await far.stop();
  t.has(await operator.patch(path, change), { port: replicaPort, reachable: true });
  await write(acme.url, 'second');
  t.same(await query(acme.url, 'SELECT inet_server_port() AS port, count(*)::int FROM notes'), [
    { port: replicaPort, count: 2 },
  ]);
});

t.test('a server that is replaced by an empty one shows, and its tenants can be rebuilt right there', async (t) => {
  await replica.destroy();
  await replica.create('another-password');
  await replica.start(replicaPort);
  await outageShows(node, id, 'replaced');
  const empty = withParts(url, { port: String(replicaPort), password: 'another-password' });
  await query(empty, "ALTER ROLE tenantry PASSWORD 'changed-hunter2'");
  const same = withParts(url, { port: String(replicaPort) });
  t.match((await account.call('POST', '/tenants/acme/rollback', { storage_path })).body, { outage: 'replaced' });
  t.equal(
    (await account.call('POST', '/tenants', { tenant_id: 'b', databases: [{ blueprint: 'shop', region: 'far' }] }))
      .status,
    503,
  );
  await operator.post('/servers', { url: same, region: 'far' });
  await operator.post(`${path}/evacuate`);
  t.equal((await evacuationEnds(node, id)).status, 'completed');
  t.same(await read(acme.url), ['first']);
});
