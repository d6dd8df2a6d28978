/** What happens by itself as time passes, and a store that takes nothing. */
import { renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { outcome } from '../accounts/people.js';
import { query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { backupsOf, NOTES, noSpareDatabases, now, operate, read, storedFiles, write } from './shop.js';

const node = await startTenantry(t, { env: { TENANTRY_VERIFY_EVERY_DAYS: '0', TENANTRY_SWEEP_EVERY_MS: '1000' } });
const account = await node.signUp();
await account.workspace('shop', { ddl: NOTES });
const { url } = await account.tenant('acme', 'shop');
await write(url, 'first');

t.test('a tenant is backed up ten minutes after it was made, and a day after that', async (t) => {
  await account.tenant('young', 'shop');
  await node.catalog("UPDATE routes SET created_at = now() - interval '11 minutes' WHERE name = 'shop__acme'");
  t.has(await until('it is backed up', async () => (await backupsOf(account, 'acme'))[0]), { type: 'daily' });
  await write(url, 'second');
  await node.catalog("UPDATE backups SET created_at = created_at - interval '25 hours' WHERE kind = 'tenant'");
  await until('it is backed up again', async () => (await backupsOf(account, 'acme')).length === 2);
  t.same(await backupsOf(account, 'young'), []);

  await write(url, 'lost');
  const [{ storage_path }] = await backupsOf(account, 'acme');
  await operate(account, 'acme', 'rollback', { storage_path });
  t.same(await read(url), ['first', 'second']);
  await until('it is backed up after the rollback', async () => (await backupsOf(account, 'acme'))[0].type === 'daily');
  t.same(
    (await backupsOf(account, 'acme')).map(({ type }) => type),
    ['daily', 'pre_rollback', 'daily', 'daily'],
  );
});

t.test('the trash gives a tenant up when its time has come, with its database and backups', async (t) => {
  const name = new URL(await node.physicalUrl((await account.tenant('old', 'shop')).url)).pathname.slice(1);
  const [path] = (await account.post('/tenants/old/backup')).paths;
  for (const id of ['old', 'young']) await account.delete(`/tenants/${id}`);
  const { purge_at } = await account.get('/tenants/old');
  await node.catalog("UPDATE tenants SET deleted_at = deleted_at - ($1 - now()) WHERE name = 'old'", [purge_at]);
  await until('it is gone', async () => (await outcome(account, 'GET', '/tenants/old')) === '404 not_found');
  t.same(await query(node.serverUrl, 'SELECT FROM pg_database WHERE datname = $1', [name]), []);
  t.notOk(storedFiles(node).includes(path));
  t.equal((await account.get('/tenants/young')).status, 'deleted');
});

t.test('an undo expires, and its database is dropped', async (t) => {
  const own = await account.tenant('own', 'shop', { isolation_level: 2 });
  await until('the window opens', async () => (await account.get('/tenants/own')).archive.window);
  await write(own.url, 'good');
  const timestamp = await now(own.url);
  await write(own.url, 'bad');
  t.has((await operate(account, 'own', 'recover', { timestamp })).recovery_undo, { available: true });
  await node.catalog(`
    UPDATE databases SET drop_after = drop_after - interval '24 hours' WHERE id IN (SELECT database_id FROM recovery_undos);
    UPDATE recovery_undos SET expires_at = expires_at - interval '24 hours'`);
  t.same((await account.get('/tenants/own')).recovery_undo, { available: false, expires_at: null });
  t.equal(await outcome(account, 'POST', '/tenants/own/recover-undo'), '409 conflict');
  await noSpareDatabases(node);
  t.same(await read(own.url), ['good']);
  await account.delete('/tenants/own?hard=true');
});

t.test('a store that refuses fails the backup, and the next good one clears the error', async (t) => {
  const folder = join(node.dataDir, 'backups', 'tenants');
  renameSync(folder, `${folder}-aside`);
  writeFileSync(folder, '');
  const { status, body } = await account.call('POST', '/tenants/acme/backup');
  t.match({ status, ...body }, { status: 503, error: /store cannot be used/ });
  t.notMatch(body.error, node.dataDir);
  t.match((await account.get('/tenants/acme')).last_error, /store cannot be used/);
  rmSync(folder);
  renameSync(`${folder}-aside`, folder);
  await account.post('/tenants/acme/backup');
  // The job clears it just after the backup is listed.
  await t.resolves(
    until('the error is cleared', async () => (await account.get('/tenants/acme')).last_error === undefined),
  );
});

t.test('a full store fails backups and rollbacks and changes nothing, but its backups still open', async (t) => {
  await node.stop();
  await node.start({ TENANTRY_BACKUP_KEEP_FREE_MB: '1000000000' });
  const [files, backups] = [storedFiles(node), await backupsOf(account, 'acme')];
  const [{ storage_path }] = backups;
  await write(url, 'live');
  t.match(await account.call('POST', '/tenants/acme/backup'), { status: 503, body: { error: /store is full/ } });
  t.match((await operate(account, 'acme', 'rollback', { storage_path })).last_error, /nothing was changed.*is full/);
  t.same(await read(url), ['first', 'second', 'live']);
  t.same([storedFiles(node), await backupsOf(account, 'acme')], [files, backups]);
  t.match((await node.operator.call('GET', '/metrics')).text, /^tenantry_backup_failures\{kind="tenant"\} [1-9]/m);
  const from = { backup: storage_path };
  const branch = await account.post(`/projects/${account.projectId}/branches`, { name: 'rescue', from });
  t.same(await read(branch.database_url), ['first', 'second']);
});
