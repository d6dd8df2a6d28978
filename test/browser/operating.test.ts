import { readFileSync } from 'node:fs';
import t from 'tap';
import { createSource } from '../imports/source.js';
import { startBrowser } from '../support/browser.js';
import { query, startPostgres } from '../support/postgres.js';
import { reservePort } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';
import { Visitor } from './visitor.js';

const env = { TENANTRY_WEBHOOK_ALLOW: '127.0.0.1/32', TENANTRY_IMPORT_ALLOW: '127.0.0.1/32' };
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

t.test('a server is adopted, and one tenant is exported and loaded into another', async (t) => {
  const source = await startPostgres();
  const url = await createSource(source.url, 'c_bolt', 'CREATE TABLE orders (id int); INSERT INTO orders VALUES (7)');
  await createSource(source.url, 'c_odd', 'CREATE TABLE orders (id int, extra int)');
  const user = await Visitor.loggedIn(t, browser, account);
  await user.open('tenants');
  await user.settledAt('Tenants');
  await user.press('Adopt');
  await user.fill({ "The source's connection string": url, Names: 'c_*' });
  await user.confirm('Adopt');
  await user.sees('The adoption has ended');
  await user.sees('1 of 2 tenants loaded.');
  await user.sees(/Tenant odd: Its schema differs/);
  await user.page.keyboard.press('Escape');

  await user.open('tenants/bolt/manage');
  const [download] = await Promise.all([user.page.waitForEvent('download'), user.press('Export')]);
  t.equal(download.suggestedFilename(), 'shop__bolt.dump');
  await user.open('tenants/odd/manage');
  await user.settledAt('odd');
  await user.press('Load data');
  await user.dialog.getByLabel('Dump file', { exact: true }).setInputFiles(await download.path());
  await user.confirm('Load');
  const { databases } = await account.tenantBecomes('odd', 'ready');
  t.same(await query(databases[0].connection.connection_string, 'TABLE orders'), [{ id: 7 }]);
});
