import { renameSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { archived, NOTES, now, operate, read, write } from '../../backups/shop.js';
import { connect, startPostgres } from '../../support/postgres.js';
import { postmastersIn, signal } from '../../support/scratch.js';
import { startTenantry } from '../../support/tenantry.js';
import { until } from '../../support/wait.js';
import { evacuationEnds, outageShows, signalServer } from './rig.js';

const [node, own, shared] = await Promise.all([
  startTenantry(t, { errorsExpected: true }),
  startPostgres(),
  startPostgres(),
]);
const { operator } = node;
const account = await node.signUp();
await account.workspace('shop', { ddl: NOTES });
const dedicated = await operator.post('/servers', { url: own.url, kind: 'dedicated' });
const bank = await account.tenant('bank', 'shop', { isolation_level: 2 });

t.test(
  'a level 2 tenant on a server that hangs comes back from its archive, which is newer than its backup',
  async (t) => {
    await write(bank.url, 'backed up');
    await account.post('/tenants/bank/backup');
    await write(bank.url, 'archived');
    const committed = await now(bank.url);
    await archived(node, 'bank', committed);
    const caught = await connect(bank.url);
    await caught.query("BEGIN; INSERT INTO notes (body) VALUES ('caught')");
    signalServer(own, 'SIGSTOP');
    await outageShows(node, dedicated.id, 'hung');
    t.match((await account.get('/tenants/bank')).archive, { status: 'failing', error: /evacuate/ });

    await operator.post(`/servers/${dedicated.id}/evacuate`);
    const { databases } = await evacuationEnds(node, dedicated.id);
    t.match(databases, [{ name: 'shop__bank', status: 'rebuilt', warnings: { length: 0 } }]);
    t.ok(new Date(databases[0].as_of) >= new Date(committed));
    t.same(await read(bank.url), ['backed up', 'archived']);
    t.equal((await operator.get(`/servers/${dedicated.id}`)).status, 'drained');
    await until('it is archived again', async () => (await account.get('/tenants/bank')).archive.status === 'ok');
    t.match((await account.get('/tenants/bank')).databases, [{ isolation_level: 2, reachable: true }]);

    signalServer(own, 'SIGCONT');
    await t.rejects(caught.query('COMMIT'), 'a transaction that was open there cannot commit once it thaws');
    await until('it is fenced', async () => (await operator.get(`/servers/${dedicated.id}`)).fenced);
  },
);

t.test('a local cluster whose disk is lost is no longer dialled, and is evacuated too', async (t) => {
  const { id } = (await operator.get('/servers')).servers.find(({ provider }) => provider === 'local');
  await write(bank.url, 'local');
  const beforeLast = await now(bank.url);
  await write(bank.url, 'last');
  await archived(node, 'bank', await now(bank.url));
  const folder = join(node.dataDir, 'clusters', id);
  const [postmaster] = postmastersIn(folder);
  renameSync(folder, `${folder}-lost`);
  signal(postmaster, 'SIGQUIT');
  await until('its port is forgotten', async () => (await operator.get(`/servers/${id}`)).port === 0);

  await operator.post(`/servers/${id}/evacuate`);
  t.equal((await evacuationEnds(node, id)).status, 'completed');
  t.same(await read(bank.url), ['backed up', 'archived', 'local', 'last']);
  t.equal((await operate(account, 'bank', 'recover', { timestamp: beforeLast })).last_error, undefined);
  t.same(await read(bank.url), ['backed up', 'archived', 'local'], 'to a time on the lost server');
  t.equal((await account.delete('/tenants/bank?hard=true')).tenant.status, 'deleted', 'no lost server is waited for');
  await operator.delete(`/servers/${id}?force=true`);
});

t.test('it waits for a proxy that has lost the catalog; what was left moves off a server that returns', async (t) => {
  const { id } = await operator.post('/servers', { url: shared.url, region: 'far' });
  const safe = await account.tenant('safe', 'shop', { region: 'far' });
  const young = await account.tenant('young', 'shop', { region: 'far' });
  for (const { url } of [safe, young]) await write(url, 'kept');
  await account.post('/tenants/safe/backup');
  const env = { TENANTRY_DATABASE_URL: node.joinUrl, TENANTRY_MASTER_KEY: node.env.TENANTRY_MASTER_KEY };
  const proxy = await startTenantry(t, { mode: 'proxy', env: { ...env, TENANTRY_WORKERS: '1' } });
  await until('it has joined', async () => (await node.catalog('SELECT FROM proxy_nodes')).length === 2);
  proxy.process.kill('SIGSTOP');
  await shared.stop('immediate');

  const evacuate = (body = {}) => operator.post(`/servers/${id}/evacuate`, { region: 'local', ...body });
  t.equal((await evacuate()).status, 'waiting');
  await until('it says until when', async () => (await operator.get(`/servers/${id}/evacuation`)).waiting_until);
  t.match((await account.get('/tenants/safe')).databases, [{ reachable: false }]);
  await t.rejects(read(safe.url), { code: '57P03', message: /being rebuilt/ });
  await proxy.kill();
  await evacuate({ proxies_stopped: true });
  t.match((await evacuationEnds(node, id)).databases, [{ status: 'rebuilt' }, { name: 'shop__young', status: 'left' }]);
  t.same(await read(safe.url), ['kept']);

  await shared.start();
  await until('it is drained', async () => (await operator.get(`/servers/${id}`)).status === 'drained');
  t.same(await read(young.url), ['kept']);
});
