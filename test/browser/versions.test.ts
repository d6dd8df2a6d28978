import { readFileSync } from 'node:fs';
import t from 'tap';
import { startBrowser } from '../support/browser.js';
import { startTenantry } from '../support/tenantry.js';
import { Visitor } from './visitor.js';

const [node, browser] = await Promise.all([startTenantry(t), startBrowser(t)]);
const account = await node.signUp();
await account.workspace('shop', { ddl: 'CREATE TABLE orders (id int)' });
await Promise.all([account.deploy('shop'), account.workspace('copy')]);

t.test("a bundle is downloaded and loaded elsewhere, and a version's SQL can be read", async (t) => {
  const user = await Visitor.loggedIn(t, browser, account);
  await user.open('workspaces/shop/versions');
  const [download] = await Promise.all([user.page.waitForEvent('download'), user.press('Download bundle')]);
  t.equal(download.suggestedFilename(), 'shop.bundle.json');

  await user.open('workspaces/copy/versions');
  await user.settledAt('copy');
  await user.press('Load bundle');
  const choose = (buffer: Buffer) =>
    user.page.getByLabel('Bundle file').setInputFiles({ name: 'a.json', mimeType: 'application/json', buffer });
  await choose(Buffer.from('CREATE TABLE'));
  await user.press('Load');
  await user.sees('That file is not a bundle');
  await choose(readFileSync(await download.path()));
  await user.confirm('Load');
  await user.press('Show the SQL of 1.1');
  t.equal(await user.copy('SQL'), 'CREATE TABLE orders (id int);');
});
