/** Nothing shows as sound that cannot work. */
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { giveToClusterUser } from '../../admin/servers/cluster-host.js';
import { issueServerPair, makeAuthority } from '../../certs/x509.js';
import { NOTES, now, operate, read, write } from '../backups/shop.js';
import { operatorAt } from '../chaos/servers/rig.js';
import { pgBinOf } from '../support/majors.js';
import { startPostgres } from '../support/postgres.js';
import { scratchFolder } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const authority = await makeAuthority();
const folder = scratchFolder();
const [NODE_EXTRA_CA_CERTS, TENANTRY_BACKUP_STORE] = [join(folder, 'ca.pem'), join(folder, 'store')];
writeFileSync(NODE_EXTRA_CA_CERTS, authority.cert);
const settings = { ssl: 'off' };
const [node, old] = await Promise.all([
  startTenantry(t, { env: { TENANTRY_PG_BIN: pgBinOf(18), NODE_EXTRA_CA_CERTS, TENANTRY_BACKUP_STORE } }),
  startPostgres(settings, { pgBin: pgBinOf(15) }),
]);
const { operator } = node;
const shell = operatorAt(node);
const account = await node.signUp();
await account.workspace('shop', { ddl: NOTES });

async function configure(files: Record<string, string>) {
  for (const [name, text] of Object.entries(files)) {
    writeFileSync(join(old.cluster.dataFolder, name), text, { mode: 0o600 });
    await giveToClusterUser(old.cluster.host, join(old.cluster.dataFolder, name));
  }
  await old.stop();
  await old.start();
}

async function failures() {
  const findings = JSON.parse((await shell.attempt('doctor --json')).stdout);
  return findings.filter(({ status }) => status === 'fail').map(({ check, detail }) => `${check}: ${detail}`);
}

const ALL = 'hostssl all all 127.0.0.1/32 scram-sha-256\n';
const REPLICATION = 'hostssl replication tenantry 127.0.0.1/32 scram-sha-256\n';
const server = { url: `${old.url}?sslmode=verify-full`, region: 'far', kind: 'dedicated' };
const pair = await issueServerPair(authority, ['127.0.0.1']);
settings.ssl = 'on';
await configure({ 'server.crt': pair.cert, 'server.key': pair.key, 'pg_hba.conf': ALL });
let id: string;
let url: string;

t.test('a dedicated server must admit replication, and is warned of if it cannot be recovered', async (t) => {
  const { status, body } = await operator.call('POST', '/servers', server);
  t.match(
    { status, missing: body.missing },
    { status: 400, missing: [/pg_hba.conf must admit tenantry to .*replication/] },
  );
  await configure({ 'pg_hba.conf': ALL + REPLICATION });
  const registered = await operator.post('/servers', server);
  t.match(registered.warnings, [/Recovery needs the programs of PostgreSQL 15.*TENANTRY_PG_BIN/]);
  id = registered.id;
});

t.test("verify-full with Node's extra authorities serves backups and the archive too", async (t) => {
  ({ url } = await account.tenant('bank', 'shop', { isolation_level: 2, region: 'far' }));
  await write(url, 'first');
  t.equal((await account.post('/tenants/bank/backup')).status, 'completed');
  t.ok((await account.get('/tenants/bank')).archive.window);
});

t.test('the status says that recovery cannot work, until the programs are given', async (t) => {
  t.match((await account.get('/tenants/bank')).archive, { status: 'failing', error: /programs of PostgreSQL 15/ });
  t.match(await failures(), { length: 1, 0: /^Servers: .*programs of PostgreSQL 15/ });
  const timestamp = await now(url);
  await write(url, 'second');
  await node.stop();
  node.options.args = ['--pg-bin', pgBinOf(18), '--pg-bin', pgBinOf(15)];
  await node.start();
  t.equal((await account.get('/tenants/bank')).archive.status, 'ok');
  t.same(await failures(), []);
  t.equal((await operate(account, 'bank', 'recover', { timestamp })).last_error, undefined);
  t.same(await read(url), ['first']);
});

t.test('a certificate of a new authority shows, and is mended by giving that', async (t) => {
  const next = await makeAuthority();
  const { cert, key } = await issueServerPair(next, ['127.0.0.1']);
  await configure({ 'server.crt': cert, 'server.key': key });
  await until('it shows', async () => (await operator.get(`/servers/${id}`)).outage === 'certificate');
  const ca = `\uFEFF${next.cert}`.replaceAll('\n', '\r\n');
  t.has(await operator.patch(`/servers/${id}`, { ca }), { reachable: true, sslmode: 'verify-full' });
  t.equal((await account.post('/tenants/bank/backup')).status, 'completed');
  t.same(await read(url), ['first']);
});

t.test('doctor tries again what has changed since, and the store', async (t) => {
  await configure({ 'pg_hba.conf': ALL });
  rmSync(TENANTRY_BACKUP_STORE, { recursive: true });
  writeFileSync(TENANTRY_BACKUP_STORE, 'a file, where a folder should be');
  t.match(await failures(), [/^Servers: .*replication/, /^Backup store: /]);
});
