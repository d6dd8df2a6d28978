import t from 'tap';
import { backupsOf, operate, verify } from '../backups/shop.js';
import { connect, query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { assertWhole, contentsOf, corpusTenant, defineCorpus, writeRows } from './corpus.js';

const node = await startTenantry(t, { env: { TENANTRY_VERIFY_EVERY_DAYS: '0' } });
const account = await node.signUp();
const branches = `/projects/${account.projectId}/branches`;
await defineCorpus(account);
const url = await corpusTenant(node, account, 'acme');
const backedUp = await contentsOf(node, url);
await account.post('/tenants/acme/backup');
const [{ storage_path }] = await backupsOf(account, 'acme');
await writeRows(url, 2);

t.test('a branch of a busy tenant is whole', async (t) => {
  const busy = await connect(url);
  await busy.query('BEGIN; SELECT');
  const branch = await account.post(branches, { name: 'busy', from: { tenant: 'acme' } });
  await busy.end();
  t.has(branch, { status: 'active' }, branch.last_error);
  await assertWhole(t, node, branch.database_url, await contentsOf(node, url));
});

t.test('the backup passes its verification', async (t) => {
  t.has(await verify(account, 'acme', storage_path), { status: 'completed', verify_error: null });
});

t.test('a branch of the backup is whole', async (t) => {
  const branch = await account.post(branches, { name: 'backup', from: { backup: storage_path } });
  await assertWhole(t, node, branch.database_url, backedUp);
});

t.test('a rollback is whole', async (t) => {
  t.equal((await operate(account, 'acme', 'rollback', { storage_path })).last_error, undefined);
  await assertWhole(t, node, url, backedUp);
});

t.test('a branch of an idle tenant is whole', async (t) => {
  const branch = await account.post(branches, { name: 'idle', from: { tenant: 'acme' } });
  await assertWhole(t, node, branch.database_url, backedUp);
});

t.test('a setting that is newer than the backup is kept', async (t) => {
  const physical = await node.physicalUrl(url);
  await query(physical, `ALTER DATABASE ${new URL(physical).pathname.slice(1)} SET TimeZone = 'Europe/Oslo'`);
  t.equal((await operate(account, 'acme', 'rollback', { storage_path })).last_error, undefined);
  t.same(await query(url, 'SHOW TimeZone'), [{ TimeZone: 'Europe/Oslo' }]);
});
