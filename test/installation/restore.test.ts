import { existsSync, readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { randomHex } from '../../shared/secrets/tokens.js';
import { mint } from '../accounts/people.js';
import {
  archived,
  backupsOf,
  command,
  NOTES,
  now,
  operate,
  read,
  replaceMachine,
  storedFiles,
  write,
} from '../backups/shop.js';
import { mintToken } from '../data-api/tokens.js';
import { query, startPostgres, withParts } from '../support/postgres.js';
import { pgProgram, run } from '../support/programs.js';
import { postmastersIn } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

let node = await startTenantry(undefined);
t.teardown(() => node.stop());
const account = await node.signUp();
const project = `/projects/${account.projectId}`;
const far = await startPostgres();
await node.operator.post('/servers', { url: far.url, region: 'far', kind: 'shared' });

const shop = await account.workspace('shop', { ddl: NOTES });
const plain = await account.workspace('plain', { mode: 'control', ddl: NOTES });
const acme = await account.tenant('acme', 'shop');
const own = await account.tenant('own', 'shop', { isolation_level: 2 });
const remote = await account.tenant('remote', 'shop', { region: 'far' });
const trashed = await account.tenant('trashed', 'shop');
for (const { url } of [shop, plain, acme, own, remote, trashed]) await write(url, 'first');
await account.delete('/tenants/trashed');
await account.post(`${project}/branches`, { name: 'copy', from: { workspace: 'plain' } });
const branch = await until('the branch is ready', async () => {
  const found = await account.get(`${project}/branches/copy`);
  return found.status === 'active' && found;
});
const revoked = await mint(account, 'read', 'project');
await account.delete(`/apikeys/${revoked.id}`);
const token = await mintToken(account, ['query:read'], { branches: ['copy'] });
const authority = (await node.api.call('GET', '/ca.pem')).text;

const catalogBackups = async () => (await node.operator.get('/backups?kind=catalog&status=completed')).backups;
const fileOf = (path: string) => join(node.dataDir, 'backups', path);

t.test('the operator backs up everything, and a changed catalog is backed up again', async (t) => {
  t.match(await node.operator.post('/backups'), { status: 'completed', failed: 0 });
  const { backups } = await node.operator.get('/backups');
  const kinds = ['branch', 'branch', 'catalog', 'tenant', 'tenant', 'tenant', 'tenant', 'workspace', 'workspace'];
  t.same(backups.map(({ kind }: any) => kind).sort(), kinds);

  // The catalog's second backup knows of these, and the databases' backups do not.
  await query(shop.url, 'ALTER TABLE notes ADD tag text');
  await account.deploy('shop');
  await query(shop.url, 'ALTER TABLE notes ADD pending int');
  await account.get('/workspaces/shop/diff');
  await account.tenant('young', 'shop');
  await node.catalog(`
    UPDATE installation SET created_at = created_at - interval '1 day';
    INSERT INTO backups (kind, owner_id, type, status) SELECT 'tenant', id, 'pre_rollback', 'running' FROM tenants WHERE name = 'acme';
    UPDATE tenants SET status = 'restoring' WHERE name = 'acme';
    UPDATE backups SET created_at = created_at - interval '11 minutes' WHERE kind = 'catalog'`);
  await until('the catalog is backed up', async () => (await catalogBackups()).length === 2);
  await node.catalog("UPDATE tenants SET status = 'ready' WHERE name = 'acme'");
  const metrics = (await node.operator.call('GET', '/metrics')).text;
  t.ok(Number(/^tenantry_backup_age_seconds\{.*kind="catalog".*\} (.+)$/m.exec(metrics)?.[1]) < 600);
});

let newestOfAcme: string;
let beforeSecond: string;

t.test('a restore refuses to begin without what it needs', async (t) => {
  // And of these the catalog's backup knows nothing.
  beforeSecond = await now(own.url);
  for (const { url } of [acme, own, remote]) await write(url, 'second');
  [newestOfAcme] = (await account.post('/tenants/acme/backup')).paths;
  await archived(node, 'own', await now(own.url));
  await account.tenant('unknown', 'shop');
  await account.post('/tenants/unknown/backup');
  await write(acme.url, 'lost');

  t.match(await command(node, ['restore']), { code: 1, stderr: /is in use/ });
  const lost = node;
  node = await replaceMachine(lost);
  t.match(await command(lost, ['restore']), { code: 1, stderr: /an installation here already/ });
  const refusals: [NodeJS.ProcessEnv, RegExp][] = [
    [{ TENANTRY_MASTER_KEY: undefined }, /needs the installation's master key.*TENANTRY_MASTER_KEY/],
    [{ TENANTRY_MASTER_KEY: randomHex(32) }, /another master key\. For the one before it, add --catalog catalog\//],
    [{ TENANTRY_BACKUP_STORE: join(node.dataDir, 'empty') }, /has no backup/],
  ];
  for (const [env, stderr] of refusals) t.match(await command(node, ['restore'], env), { code: 1, stderr });
  t.notOk(existsSync(join(node.dataDir, 'embedded.json')));
});

t.test('a restore gives up nothing unasked, and goes on where it stopped', async (t) => {
  const files = storedFiles(node);
  renameSync(fileOf(newestOfAcme), fileOf('aside'));
  await far.stop();
  const first = await command(node, ['restore']);
  t.equal(first.code, 1);
  for (const loss of [/Server .* cannot be reached/, /shop__acme: .* is missing/, /shop__young: It has no backup/]) {
    t.match(first.stderr, loss);
  }
  t.match(first.stdout, /shop__own: restored as of/);
  t.match(first.stdout, /tenants\/.* is unknown to this catalog/);
  await t.rejects(node.start(), /only partly restored/);

  renameSync(fileOf('aside'), fileOf(newestOfAcme));
  await far.start();
  const second = await command(node, ['restore', '--accept-losses']);
  t.match(second, { code: 0, stdout: /shop__young: made anew/, stderr: /^$/ });
  t.notMatch(second.stdout, /shop__own|shop__remote/);
  t.same(storedFiles(node), files, 'it only reads the store');
  t.same(postmastersIn(node.dataDir), []);
  await node.start();
});

t.test('keys, tokens, certificates and connection strings work again', async (t) => {
  t.same(await read(acme.url), ['first', 'second'], "from a backup later than the catalog's");
  t.same(await read(own.url), ['first', 'second'], 'from the WAL archive');
  t.same(await read(remote.url), ['first', 'second'], 'from the server that survived');
  for (const url of [shop.url, plain.directUrl, branch.database_url]) t.same(await read(url), ['first']);
  t.same(await read(withParts(plain.url, { password: account.proxyPassword })), ['first']);
  await account.post('/tenants/trashed/restore');
  t.same(await read(trashed.url), ['first']);
  for (const url of [acme.url, own.url, plain.url, branch.database_url]) await write(url, 'third');

  t.match(await account.get('/tenants/acme'), { status: 'ready', last_error: /was restoring/ });
  t.match(await account.get('/tenants/young'), { status: 'suspended', last_error: /no usable backup/ });
  t.equal((await account.call('GET', '/tenants/unknown')).status, 404);
  t.ok((await node.api.post('/login', account.login)).session_token);
  t.equal((await revoked.api.call('GET', '/tenants')).status, 401);
  t.match(await token.query('SELECT body FROM notes', [], { 'x-branch': 'copy' }), { body: { row_count: 2 } });
  t.equal((await node.api.call('GET', '/ca.pem')).text, authority);
  await t.rejects(query(acme.url, 'DROP TABLE notes'), { code: '42501' });
});

t.test('blueprints, rollback and recovery work again', async (t) => {
  await account.post('/tenants/young/resume');
  await query(shop.url, 'ALTER TABLE notes ADD later int');
  const { changes } = await account.get('/workspaces/shop/diff');
  t.match(changes, { length: 2, 0: { statement: /pending/ }, 1: { statement: /later/ } });
  t.match(await account.deploy('shop'), { status: 'completed', version: '1.3', completed_tenants: 5 });
  await account.tenant('new', 'shop');
  const { tenants } = await account.get('/blueprints/shop/drift');
  t.same(
    tenants.map(({ drifted }: any) => drifted),
    Array(6).fill(false),
  );

  const { storage_path } = (await backupsOf(account, 'acme')).at(-1);
  t.equal((await operate(account, 'acme', 'rollback', { storage_path })).last_error, undefined);
  t.same(await read(acme.url), ['first']);
  t.equal((await operate(account, 'own', 'recover', { timestamp: beforeSecond })).last_error, undefined);
  t.same(await read(own.url), ['first'], 'to a time on the lost server');
  await until('the new server is archived', async () => (await account.get('/tenants/own')).archive.status === 'ok');
});

t.test('a backup can be decrypted for plain pg_restore', async (t) => {
  const file = join(node.dataDir, 'acme.dump');
  t.match(await command(node, ['decrypt-backup', newestOfAcme, file]), { code: 0 });
  t.match(await run(pgProgram('pg_restore'), ['--file=-', file]), { code: 0, stdout: /2\tsecond/ });
  t.match(await command(node, ['decrypt-backup', newestOfAcme, file]), { code: 1, stderr: /name a new file/ });
  writeFileSync(fileOf(newestOfAcme), readFileSync(fileOf(newestOfAcme)).subarray(0, -1));
  t.match(await command(node, ['decrypt-backup', newestOfAcme, `${file}2`]), { code: 1, stderr: /damaged/ });
  t.notOk(existsSync(`${file}2`));
});
