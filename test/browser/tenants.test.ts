import { join } from 'node:path';
import t from 'tap';
import { startBrowser } from '../support/browser.js';
import { query } from '../support/postgres.js';
import { ROOT, run } from '../support/programs.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { Visitor } from './visitor.js';

const [node, browser] = await Promise.all([startTenantry(t), startBrowser(t)]);
const account = await node.signUp();
await account.workspace('shop', { ddl: 'CREATE TABLE orders (id int)' });
const acme = await account.tenant('acme', 'shop');

const ids = async (url: string) => (await query(url, 'SELECT id FROM orders ORDER BY id')).map(({ id }) => id);

t.test('the snippets connect as they are copied, and their statements reach the charts and the log', async (t) => {
  const user = await Visitor.loggedIn(t, browser, account);
  await user.open('tenants/acme');
  await user.sees('No queries in this period');
  const env = { NODE_EXTRA_CA_CERTS: join(node.dataDir, 'ca.pem') };
  const calls = {
    'node-postgres': 'pool.query',
    Drizzle: 'db.execute',
    Knex: 'db.raw',
    TypeORM: 'source.query',
    Sequelize: 'sequelize.query',
  };
  for (const [index, [tool, call]] of Object.entries(calls).entries()) {
    await user.press(tool);
    const script = `${await user.copy('connection string')}\nawait ${call}('INSERT INTO orders VALUES (${index})'); process.exit();`;
    t.match(await run(process.execPath, ['--input-type=module'], { input: script, env, cwd: ROOT }), { code: 0 }, tool);
  }
  await user.press('psql');
  await user.choose('Port', 'direct');
  t.equal(await user.copy('connection string'), `psql '${acme.directUrl}'`);
  t.same(await ids(acme.url), [0, 1, 2, 3, 4]);

  await t.rejects(query(acme.url, 'SELECT * FROM missing'));
  await user.sees(/^\d+ run, 1 failed$/);
  await user.page.getByRole('slider', { name: 'Average latency' }).press('Home');
  await user.sees(/^\d\d:\d\d: no queries$/);
  await user.press('7d');
  await user.sees('Queries per hour');

  await user.page.getByRole('link', { name: 'Logs' }).click();
  await user.sees('SELECT id FROM orders');
  await user.choose('Outcome', 'error');
  await user.row('SELECT id FROM orders').waitFor({ state: 'detached' });
  t.match(await user.row('missing').textContent(), 'Undefined table (42P01)');
});

t.test('a tenant is made, suspended, given new passwords, rolled back, trashed and deleted', async (t) => {
  const user = await Visitor.loggedIn(t, browser, account);
  await user.press('New tenant');
  await user.fill({ 'Tenant id': 'zeta' });
  await user.page.getByRole('checkbox', { name: 'shop' }).check();
  await user.confirm('Create tenant');
  const first = await user.copy('connection string');
  await query(first, 'INSERT INTO orders VALUES (1)');

  await user.open('tenants/zeta/manage');
  await user.press('Suspend');
  await user.confirm('Cancel');
  t.same(await ids(first), [1], 'nothing happens before it is confirmed');
  await user.press('Suspend');
  await user.confirm('Suspend');
  await user.seesStatus('Suspended');
  await t.rejects(ids(first), { code: '57P03' });
  await user.press('Resume');
  await user.seesStatus('Ready');

  await user.press('Rotate passwords');
  await user.confirm('Rotate passwords');
  await t.rejects(ids(first), { code: '28P01' });
  await user.open('tenants/zeta');
  await user.page.reload();
  const url = await user.copy('connection string');

  await user.open('tenants/zeta/backups');
  await user.press('Back up now');
  await user.row('Manual').waitFor();
  await query(url, 'INSERT INTO orders VALUES (2)');
  await user.row('Manual').getByRole('button', { name: 'Roll back' }).click();
  await user.fill({ 'Type zeta to confirm': 'zeta' });
  await user.confirm('Roll back');
  await user.sees('Before a rollback');
  // The page may still show the status from before the rollback.
  await account.tenantBecomes('zeta', 'ready');
  await user.seesStatus('Ready');
  t.same(await ids(url), [1]);

  await user.open('tenants/zeta/manage');
  await user.press('Move to trash');
  await user.confirm('Move to trash');
  await user.sees('This tenant is in the trash');
  await user.open('tenants?status=deleted');
  await user.page.getByRole('link', { name: 'zeta' }).click();
  await user.page.getByRole('link', { name: 'Manage' }).click();
  await user.press('Restore');
  await user.seesStatus('Ready');

  await user.press('Delete for good');
  await user.fill({ 'Type zeta to confirm': 'acme' });
  await user.page.keyboard.press('Enter');
  await user.dialog.getByRole('alert').waitFor();
  t.same(await ids(url), [1], 'the wrong name deletes nothing');
  await user.fill({ 'Type zeta to confirm': 'zeta' });
  await user.confirm('Delete for good');
  await user.settledAt('Tenants');
  t.match(await account.call('GET', '/tenants/zeta'), { status: 404 });
});

t.test('a tenant moves to a dedicated server, is recovered to a local time, and the recovery is undone', async (t) => {
  const { url } = await account.tenant('large', 'shop');
  const user = await Visitor.loggedIn(t, browser, account, { timezoneId: 'Asia/Kolkata' });
  await user.open('tenants/large/manage');
  await user.press('Move');
  await user.confirm('Start move');
  await user.sees('Now on a dedicated server');

  const window = async () => (await account.get('/tenants/large')).archive?.window;
  await query(url, 'INSERT INTO orders VALUES (1)');
  await until('the window opens', window);
  const target = Math.ceil(Date.now() / 1000) * 1000;
  await until('that second has passed', () => Date.now() > target);
  await query(url, 'INSERT INTO orders VALUES (2)');
  await until('the window holds it', async () => Date.parse((await window()).latest) > target);

  await user.open('tenants/large/backups');
  await user.page.reload();
  await user.press('Recover');
  const local = new Date(target + 5.5 * 3_600_000).toISOString().slice(0, 19).replace(/:00$/, '');
  await user.fill({ 'Time, in your zone': local, 'Type large to confirm': 'large' });
  await user.confirm('Recover');
  await account.tenantBecomes('large', 'ready');
  await user.press('Undo recovery');
  t.same(await ids(url), [1]);
  await user.confirm('Undo recovery');
  await account.tenantBecomes('large', 'ready');
  t.same(await ids(url), [1, 2]);
});

t.test('10,000 tenants are paged and searched on the server', async (t) => {
  // Rows of the catalog alone, which is all that the list reads.
  await node.catalog(
    `WITH made AS (
       INSERT INTO tenants (project_id, name, status)
       SELECT $1, 't' || lpad(n::text, 5, '0'), CASE WHEN n = 9000 THEN 'suspended' ELSE 'ready' END
       FROM generate_series(1, 10000) n RETURNING *
     ), routed AS (
       INSERT INTO routes (project_id, name, kind, owner_id) SELECT $1, 'shop__' || name, 'tenant', id FROM made RETURNING *
     )
     INSERT INTO tenant_databases (route_id, tenant_id, workspace_id, version, isolation_level, region)
     SELECT routed.id, owner_id, workspaces.id, 1, 1, 'local' FROM routed, workspaces`,
    [account.projectId],
  );
  const user = await Visitor.loggedIn(t, browser, account);
  await user.settledAt('My Project');
  const requests: string[] = [];
  user.page.on('request', (request) => request.url().includes('/tenants?') && requests.push(request.url()));
  await user.open('tenants');
  await user.sees(/^10,00\d tenants/);
  t.match(await user.row('acme').textContent(), /Ready.*shop 1\.1.*\d MB/);
  t.equal(await user.row('Ready').count(), 50);
  await user.press('Next');
  await user.row('t00075').waitFor();

  await user.fill({ 'Search tenants': ' T0999 ' });
  await user.row('t09999').waitFor();
  t.equal(await user.row('Ready').count(), 10);
  t.equal(requests.length, 3, 'one request for each screen');
  await user.page.reload();
  await user.row('t09999').waitFor();
  await user.choose('Status', 'suspended');
  await user.sees('No tenant matches');
  await user.fill({ 'Search tenants': '' });
  await user.row('t09000').waitFor();
});
