import t from 'tap';
import { columnsOf } from '../blueprints/fixtures.js';
import { startBrowser } from '../support/browser.js';
import { query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { Visitor } from './visitor.js';

const [node, browser] = await Promise.all([startTenantry(t), startBrowser(t)]);
const account = await node.signUp();
const shop = await account.workspace('shop', { ddl: 'CREATE TABLE orders (id int, note text)' });
await account.workspace('wiki', { ddl: 'CREATE TABLE pages (id int)' });
const acme = await account.post('/tenants', {
  tenant_id: 'acme',
  databases: [{ blueprint: 'shop' }, { blueprint: 'wiki' }],
});
const url = acme.databases[0].connection.connection_string;

t.test('an unseen drop does not ship; once deployed, it is withdrawn and rolled back', async (t) => {
  await query(url, "INSERT INTO orders VALUES (1, 'one')");
  await query(shop.url, 'ALTER TABLE orders ADD paid bool');
  await query(shop.url, 'UPDATE orders SET paid = true');
  const user = await Visitor.loggedIn(t, browser, account);
  await user.open('workspaces/shop');
  await user.press('Deploy');
  await user.dialog.getByText('UPDATE orders SET paid = true').waitFor();
  await user.choose('Undecided steps', 'keep');
  await query(shop.url, 'ALTER TABLE orders DROP note');
  await user.press('Start deployment');
  await user.sees('has changed since you reviewed it');
  await user.dialog.getByText(/Loses data: drops column public\.orders\.note/).waitFor();
  t.same(user.takeProblems(), ['409 /deployments']);
  t.same(await columnsOf(url, 'orders'), ['id', 'note']);
  await user.choose('Undecided steps', 'keep');
  await user.confirm('Start deployment');
  await user.seesStatus('Completed');
  await user.sees('tenantry deployments undo');
  t.same(await query(url, 'TABLE orders'), [{ id: 1, paid: true }]);

  await user.open('tenants/acme/backups');
  await user.row('shop 1.1, wiki 1.1').waitFor();
  t.equal(await user.page.getByRole('button', { name: 'Roll back' }).count(), 1, 'one backup of two databases');
  await user.press('Roll back');
  await user.fill({ 'Type acme to confirm': 'acme' });
  await user.dialog.getByRole('button', { name: 'Roll back' }).click();
  await user.sees(/Catching up with shop 1\.2 runs "ALTER TABLE orders DROP note" again/);
  await user.press('Cancel');

  await user.open('workspaces/shop/versions');
  await user.press('Withdraw 1.2');
  await user.confirm('Withdraw');
  await user.sees('Tenant "acme" could not go back');
  await user.open('tenants/acme/backups');
  await user.press('Roll back');
  await user.choose('Databases', 'shop');
  await user.page.getByLabel('Keep the version of that moment').check();
  await user.fill({ 'Type acme to confirm': 'acme' });
  await user.confirm('Roll back');
  t.match((await account.tenantBecomes('acme', 'ready')).databases, [{ held: true }, { held: false }]);
  t.same(await query(url, 'TABLE orders'), [{ id: 1, note: 'one' }]);
});

t.test("Recover takes the earliest time that it offers, and answers in the user's zone", async (t) => {
  await account.tenant('large', 'wiki', { isolation_level: 2 });
  const { earliest } = await until('the window holds a whole second', async () => {
    const { window } = (await account.get('/tenants/large')).archive;
    return Date.parse(window.latest) - Date.parse(window.earliest) > 1000 && window;
  });
  const user = await Visitor.loggedIn(t, browser, account, { timezoneId: 'Asia/Kolkata' });
  await user.open('tenants/large/backups');
  await user.press('Recover');
  await user.fill({ 'Time, in your zone': '2001-01-01T00:00', 'Type large to confirm': 'large' });
  await user.dialog.getByRole('button', { name: 'Recover' }).click();
  const [, day, clock] = /from (\S+) (\S+)\+05:30 to/.exec(await user.dialog.getByRole('alert').innerText())!;
  t.same(user.takeProblems(), ['400 /tenants/large/recover']);
  t.match(await user.dialog.getByText('Any moment from').innerText(), `${clock} to`);
  t.equal(Date.parse(`${day}T${clock}+05:30`), Math.ceil(Date.parse(earliest) / 1000) * 1000);
  await user.fill({ 'Time, in your zone': `${day}T${clock}`.replace(/:00$/, '') });
  await user.confirm('Recover');
  t.has(await account.tenantBecomes('large', 'ready'), { last_error: undefined, recovery_undo: { available: true } });
});
