import { readFileSync } from 'node:fs';
import t from 'tap';
import { startBrowser } from '../support/browser.js';
import { reservePort } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';
import { Visitor } from './visitor.js';

const env = { TENANTRY_WEBHOOK_ALLOW: '127.0.0.1/32' };
const [node, browser] = await Promise.all([startTenantry(t, { env }), startBrowser(t)]);
const account = await node.signUp();
await account.workspace('shop', { ddl: 'CREATE TABLE orders (id int)' });
await account.tenant('acme', 'shop');

t.test("a tenant's limit is set, a webhook hears of it, and usage is downloaded", async (t) => {
  const user = await Visitor.loggedIn(t, browser, account);
  await user.open('webhooks');
  await user.press('New webhook');
  await user.fill({ URL: `http://127.0.0.1:${await reservePort()}/`, Events: 'tenant.settings.updated' });
  await user.confirm('Create webhook');
  t.match(await user.copy('Secret'), /^whsec_/);
  await user.confirm('Done');

  await user.open('tenants/acme/manage');
  await user.fill({ 'Storage (MB)': '1' });
  await user.press('Save');
  await user.sees('Limits saved');
  t.same((await account.get('/tenants/acme')).settings, { max_storage_mb: 1 });
  await user.open('webhooks');
  await user.sees('could not be reached (ECONNREFUSED)');

  await user.open('usage');
  await user.row('acme').waitFor();
  const [download] = await Promise.all([user.page.waitForEvent('download'), user.press('Download CSV')]);
  t.match(
    readFileSync(await download.path(), 'utf8'),
    /^tenant_id,queries,query_seconds,storage_bytes\nacme,0,0,\d+\n$/,
  );
});
