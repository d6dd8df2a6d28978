/** The dashboard and the command speak to people, and the console shows what PostgreSQL said. */
import t from 'tap';
import { cliUser } from '../cli/user.js';
import { startBrowser } from '../support/browser.js';
import { query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { Visitor } from './visitor.js';

const [node, browser] = await Promise.all([startTenantry(t), startBrowser(t)]);
const account = await node.signUp();
await account.workspace('shop', { ddl: 'CREATE TABLE orders (id int PRIMARY KEY, note text)' });
const acme = await account.tenant('acme', 'shop');
await account.tenant('zeta', 'shop');
await account.tenant('gone', 'shop');
await account.delete('/tenants/gone');
const user = await Visitor.loggedIn(t, browser, account);
const alert = () => user.page.getByRole('alert').innerText();

async function run(sql: string) {
  await user.fill({ SQL: sql });
  await user.press('Run');
}

t.test('a failure names no route or field', async (t) => {
  await user.open('tenants');
  await user.row(/gone.*Deleted/).waitFor();
  await user.press('New tenant');
  await user.fill({ 'Tenant id': 'gone' });
  await user.press('Create tenant');
  t.equal(await alert(), 'Tenant "gone" is in the trash; restore it, or delete it for good.');
  await user.fill({ 'Tenant id': 'admin' });
  await user.press('Create tenant');
  await user.sees(/^Tenant id [a-z]/);
  await user.confirm('Cancel');
  user.takeProblems();

  const cli = cliUser({ TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey });
  const said = async (command: string | string[]) => (await cli.attempt(command)).stderr.trim().split('\n');
  t.same(await said('tenants create gone --blueprint shop'), [
    'Tenant "gone" is in the trash; restore it, or delete it for good.',
    'Try `tenantry tenants restore gone` or `tenantry tenants delete gone --hard`.',
  ]);
  t.same(await said('tenants logs acme --limit 5000'), ['--limit must be at most 1000.']);
  t.same(await said(['query', "SELECT 'POST /members'::int", '--tenant', 'acme']), [
    'invalid input syntax for type integer: "POST /members" (SQLSTATE 22P02)',
  ]);
});

t.test("the console shows PostgreSQL's position, detail and hint", async (t) => {
  await user.open('sql?on=tenant&tenant=acme');
  await run("SELECT '😀',\n  notes FROM orders");
  await user.sees('Hint: Perhaps you meant to reference the column "orders.note".');
  t.equal(await user.page.getByRole('alert').locator('pre').textContent(), 'Line 2:   notes FROM orders\n          ^');
  await run('INSERT INTO orders VALUES (1), (1)');
  await user.sees('Detail: Key (id)=(1) already exists.');
  await run('DROP TABLE orders');
  await user.sees('Change the schema in the workspace, then deploy it.');
  t.notMatch(await alert(), 'POST');
  user.takeProblems();
});

t.test('the console takes parameters, and shows a result only under its own tenant', async (t) => {
  await user.press('Add a parameter');
  await user.press('Add a parameter');
  await user.fill({ $1: '9' });
  await user.page.getByLabel('$2 is NULL').check();
  await run('INSERT INTO orders VALUES ($1, $2) RETURNING id');
  await user.sees(/^1 row in/);
  t.same(await query(acme.url, 'TABLE orders'), [{ id: 9, note: null }]);
  await user.fill({ Tenant: 'zeta' });
  await user.page.getByRole('table', { name: 'Result' }).waitFor({ state: 'detached' });
  await user.press('Remove $2');
  await user.press('Remove $1');
  await run('INSERT INTO orders SELECT generate_series(1, 10002) RETURNING id');
  await user.sees('The statement changed 10,002 rows.');
});

t.test('the console runs on a branch, and cancels', async (t) => {
  await user.choose('Run on', 'branch');
  await run('CREATE TABLE scratch AS SELECT 5 AS n');
  await user.sees('1 row affected');
  const { database_url } = await account.get(`/projects/${account.projectId}/branches/main`);
  t.same(await query(database_url, 'TABLE scratch'), [{ n: 5 }]);

  const sleepers = async () =>
    (await query(node.serverUrl, "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'")).length;
  await run('UPDATE scratch SET n = 6 WHERE pg_sleep(600) IS NOT NULL');
  await until('it runs', sleepers);
  await user.press('Cancel');
  await user.sees('Cancelled.');
  await until('it has stopped', async () => (await sleepers()) === 0, 20_000);
  t.same(await query(database_url, 'TABLE scratch'), [{ n: 5 }]);
});
