import t from 'tap';
import { startBrowser } from '../support/browser.js';
import { connect, query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { Visitor } from './visitor.js';

const [node, browser] = await Promise.all([startTenantry(t), startBrowser(t)]);
const account = await node.signUp();
const shop = await account.workspace('shop', { ddl: 'CREATE TABLE orders (id int, note text)' });
const acme = await account.tenant('acme', 'shop');
const zeta = await account.tenant('zeta', 'shop');

async function run(user: Visitor, sql: string) {
  await user.fill({ SQL: sql });
  await user.page.keyboard.press('Control+Enter');
}

t.test('a diff is reviewed and deployed; the tenant that fails is named, and a retry reaches it', async (t) => {
  await query(zeta.url, 'INSERT INTO orders VALUES (1), (1)');
  await query(shop.url, "UPDATE orders SET note = 'old'");
  await query(shop.url, 'ALTER TABLE orders ADD UNIQUE (id)');
  await query(shop.url, 'CREATE TABLE mistake (id int)');
  const user = await Visitor.loggedIn(t, browser, account);
  await user.open('workspaces/shop');
  await user.page.getByRole('table', { name: 'mistake' }).waitFor();
  await user.page.getByRole('link', { name: 'Changes' }).click();
  const change = (text: string) => user.page.getByRole('article').filter({ hasText: text });
  await change('ADD UNIQUE').getByText(/lock/).first().waitFor();
  await change('mistake').getByRole('button', { name: 'Revert' }).click();
  await user.confirm('Revert');
  await user.press('Keep');
  await user.page.getByText('Data steps to decide').waitFor({ state: 'detached' });

  await user.press('Deploy');
  await user.sees('2 pending changes');
  await user.confirm('Start deployment');
  await user.seesStatus('Failed');
  await user.row('zeta').getByText(/23505/).waitFor();
  await user.press('Completed');
  // The table keeps its earlier rows until the new ones arrive.
  await user.settledAt('shop 1.2');
  await user.row('acme').waitFor();
  t.equal(await user.row('zeta').count(), 0);

  // While this transaction is open the retry cannot finish, so it is seen under way.
  await query(zeta.url, 'DELETE FROM orders; INSERT INTO orders VALUES (7)');
  const writer = await connect(zeta.url);
  await writer.query('BEGIN; SELECT FROM orders');
  await user.press('Retry');
  await user.sees('1/2 (50%)');
  await user.press('Stop deployment');
  await user.confirm('Stop deployment');
  await user.seesStatus('Cancelled');
  await user.press('Retry');
  await user.seesStatus('Running');
  await writer.query('COMMIT');
  await writer.end();
  await user.seesStatus('Completed');
  await user.row('zeta').waitFor();
  t.same(await query(zeta.url, 'SELECT * FROM orders'), [{ id: 7, note: 'old' }]);

  await user.open('workspaces/shop/versions');
  await user.press('Check for drift');
  await user.row('zeta').getByText('OK').waitFor();
});

t.test('the console alters no value', async (t) => {
  const user = await Visitor.loggedIn(t, browser, account);
  await user.open('sql');
  const json = '{"2":12345678901234567890.10,"1":1e400,"1":["],\\""],"rows":[]}';
  const values = [
    ['9007199254740993::bigint', '9007199254740993'],
    ['0.10000000000000000000001', '0.10000000000000000000001'],
    [`'${json}'::json`, json],
    [`'"quoted"'::jsonb`, '"quoted"'],
    [`ARRAY['{"n": 9007199254740993}'::jsonb]`, '[{"n": 9007199254740993}]'],
    ["'2030-01-31 12:00:00.123456'::timestamp", '2030-01-31 12:00:00.123456'],
    [`E'  "rows":[\\n\\\\ 😀'`, '  "rows":[\n\\ 😀'],
    ["'null'", 'null'],
    ["''", ''],
    ['NULL::text', 'NULL'],
  ];
  await run(user, `SELECT ${values.map(([sql]) => `${sql} AS same`)}`);
  await user.sees(/^1 row in/);
  t.same(
    await user.page.getByRole('cell').allTextContents(),
    values.map(([, shown]) => shown),
  );

  await run(user, 'SELECT generate_series(1, 10001)');
  await user.sees('more rows than the limit');
  await user.press('Next');
  await user.row(/^101$/).waitFor();
  await run(user, 'SELECT * FROM missing');
  await user.sees('42P01');
  t.same(user.takeProblems(), ['400 /workspaces/shop/queries']);
});

t.test('the console runs on one tenant, and after asking on all', async (t) => {
  const user = await Visitor.loggedIn(t, browser, account);
  await user.open('tenants/acme');
  await user.page.getByRole('link', { name: 'Run SQL' }).click();
  await run(user, 'INSERT INTO orders VALUES (5)');
  await user.sees('1 row affected');
  t.same(await query(acme.url, 'SELECT id FROM orders'), [{ id: 5 }]);
  await user.choose('Run on', 'all');
  await run(user, 'SELECT 10 / (7 - id) FROM orders');
  await user.confirm('Run on all');
  await user.sees('zeta: division by zero');
  t.same(await user.page.getByRole('cell').allTextContents(), ['acme', '5']);
});

t.test('a branch is copied from a tenant, reset and deleted', async (t) => {
  const user = await Visitor.loggedIn(t, browser, account);
  await user.open('branches');
  await user.press('New branch');
  await user.choose('Copy from', 'blueprint:shop');
  await user.fill({ Name: 'trial', 'Tenant id': 'zeta', Lifespan: '90m' });
  await user.confirm('Create branch');
  await user
    .row(/trial.*Active/)
    .getByRole('button', { name: 'Connect' })
    .click();
  const url = await user.copy('connection string');
  await user.confirm('Close');
  t.same(await query(url, 'DELETE FROM orders RETURNING id'), [{ id: 7 }]);

  await user.press('Manage trial');
  await user.press('Reset');
  await user.confirm('Reset branch');
  await user.press('Manage trial');
  await user.press('Change lifespan');
  await user.fill({ Lifespan: '3d' });
  await user.confirm('Save');
  await user.row(/trial.*Active.*in 3 days/).waitFor();
  t.same(await query(url, 'SELECT id FROM orders'), [{ id: 7 }]);
  await user.press('Manage trial');
  await user.press('Delete');
  await user.confirm('Delete branch');
  await user.row('trial').waitFor({ state: 'detached' });
});

t.test('a workspace is made, filled, configured and deleted', async (t) => {
  const user = await Visitor.loggedIn(t, browser, account);
  await user.open('workspaces');
  await user.press('New workspace');
  await user.fill({ 'Workspace name': 'billing' });
  await user.page.getByLabel('Control').check();
  await user.confirm('Create workspace');
  await user.press('Import a schema');
  await user.choose('Start from', 'sql');
  await user.fill({ SQL: 'CREATE TABLE invoices (id int);\nCREATE TABLE broken (id nothing);' });
  await user.confirm('Import');
  await user.sees('type "nothing" does not exist');
  await user.confirm('Close');
  await user.page.getByRole('table', { name: 'invoices' }).waitFor();

  await user.open('workspaces/billing/settings');
  await user.fill({ 'Query timeout (ms)': '0' });
  await user.press('Save');
  await user.sees('Settings saved');
  t.match(await account.get('/workspaces/billing'), {
    mode: 'control',
    settings: { query_timeout_ms: 0, pool_size: 10 },
  });
  await user.press('Delete workspace');
  await user.fill({ 'Type billing to confirm': 'billing' });
  await user.confirm('Delete workspace');
  await user.settledAt('Workspaces');
  t.match(await account.get('/workspaces'), { count: 1 });
});
