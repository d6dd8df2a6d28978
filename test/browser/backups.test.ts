import t from 'tap';
import { NOTES, read, write } from '../backups/shop.js';
import { startBrowser } from '../support/browser.js';
import { query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { Visitor } from './visitor.js';

const node = await startTenantry(t, { env: { TENANTRY_VERIFY_EVERY_DAYS: '0' } });
const account = await node.signUp();
const branches = `/projects/${account.projectId}/branches`;
const shop = await account.workspace('shop', { ddl: NOTES });
const acme = await account.tenant('acme', 'shop');
await write(acme.url, 'kept');
await account.post('/tenants/acme/backup');
await query(shop.url, 'ALTER TABLE notes ADD later text');
await account.deploy('shop');
await query(acme.url, 'DELETE FROM notes');

t.test('the dashboard verifies a backup, and opens it as a branch', async (t) => {
  const visitor = await Visitor.loggedIn(t, await startBrowser(t), account);
  await visitor.open('tenants/acme/backups');
  await visitor.press('Verify');
  await visitor.row('Manual').getByText('Verified').waitFor();
  await visitor.press('Open as branch');
  await visitor.fill({ Name: 'clicked' });
  await visitor.confirm('Create branch');
  t.same(await read((await account.get(`${branches}/clicked`)).database_url), ['kept']);
});
