import { dirname, join } from 'node:path';
import t from 'tap';
import { Visitor } from '../../browser/visitor.js';
import { cliUser } from '../../cli/user.js';
import { startBrowser } from '../../support/browser.js';
import { ROOT, run } from '../../support/programs.js';
import { scratchFolder } from '../../support/scratch.js';
import { mysqlProgram, query, startNode } from './support.js';

const [node, browser] = await Promise.all([startNode(t), startBrowser(t)]);
const account = await node.signUp();
const env = { TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey };
const { text, json, attempt } = cliUser(env);
await account.workspace('ledger', { ddl: 'CREATE TABLE entries (id int)' });

t.test('engines install finds what is there, and says what it cannot do', async (t) => {
  t.match(await text('engines install MySQL'), /^MySQL is installed: in /);
  t.match(await attempt('engines install oracle'), { code: 2, stderr: /name postgres or mysql/ });
  const misled = cliUser({ TENANTRY_MYSQL_BIN: scratchFolder() });
  t.match(await misled.attempt('engines install mysql'), {
    code: 1,
    stderr: /^TENANTRY_MYSQL_BIN names a folder without/,
  });
});

t.test('from a template to a prompt over TLS, with no password in an argument', async (t) => {
  t.match(await text('workspaces create shop --database mysql --template ecommerce'), /^url +mysql:.*\n^tls +TLS/m);
  t.match(await text('tenants create acme --blueprint shop'), /^url +mysql:.*\/shop__acme$/m);
  const script = "SELECT count(*), DATABASE() FROM orders;\nstatus\nsystem tr '\\0' ' ' < /proc/$PPID/cmdline\n";
  const seen = await text('connect acme -- -N', script);
  t.match(seen, /\b0\tshop__acme$/m);
  t.match(seen, /SSL:\s+Cipher in use/);
  t.match(seen, /--database=shop__acme/);
  t.notMatch(seen, /tdb_[0-9a-f]{32}/);
  await text('branches create trial --from-tenant acme');
  t.match(await text(['query', 'SELECT DATABASE() AS name', '--branch', 'trial']), /^name\ntrial_branch/);
  const findings = await json('doctor');
  t.match(JSON.stringify(findings), /"check":"MySQL port","status":"ok"/);
});

t.test('a PostgreSQL tenant is given a MySQL database, and loses it again', async (t) => {
  await account.tenant('mixed', 'ledger');
  t.match(await json('tenants add-database mixed shop'), {
    databases: [{ database_type: 'PostgreSQL' }, { database_type: 'MySQL' }],
  });
  t.match(
    await text(['query', 'SELECT ? + 1 AS n', '--param', '6', '--tenant', 'mixed', '--blueprint', 'shop']),
    /^n\n7/,
  );
  t.match(await text('tenants remove-database mixed shop --yes'), /Its last backup is .*shop\.dump/);
  t.match(await account.get('/tenants/mixed'), { databases: { length: 1 } });
});

t.test('the dashboard makes a MySQL workspace, gives a tenant its database, and shows how to connect', async (t) => {
  const user = await Visitor.loggedIn(t, browser, account);
  await user.open('workspaces');
  await user.press('New workspace');
  await user.fill({ 'Workspace name': 'notes' });
  await user.choose('Database', 'MySQL');
  await user.confirm('Create workspace');
  await user.open('sql?workspace=notes');
  await user.fill({ SQL: 'CREATE TABLE `notes` (id int)' });
  await user.press('Run');
  await user.sees('1 change to deploy');
  await user.press('Add a parameter');
  await user.fill({ SQL: "SELECT CONCAT(?, ' back')", '? no. 1': 'there and' });
  await user.press('Run');
  await user.sees('there and back');

  await user.open('tenants/mixed/manage');
  await user.page.getByRole('button', { name: 'Add database', disabled: false }).click();
  await user.choose('Blueprint', 'notes');
  await user.confirm('Add');
  const { connection_string } = (await account.get('/tenants/mixed')).databases[1].connection;

  await user.open('workspaces/notes/connect');
  await user.sees('TLS is required');
  const trust = { NODE_EXTRA_CA_CERTS: join(node.dataDir, 'ca.pem') };
  const calls = {
    mysql2: 'pool.query',
    Drizzle: 'db.execute',
    Knex: 'db.raw',
    TypeORM: 'source.query',
    Sequelize: 'sequelize.query',
  };
  for (const [tool, call] of Object.entries(calls)) {
    await user.press(tool);
    const input = `${await user.copy('connection string')}\nawait ${call}('TABLE notes'); process.exit();`;
    t.match(await run(process.execPath, ['--input-type=module'], { input, env: trust, cwd: ROOT }), { code: 0 }, tool);
  }
  await user.press('mysql');
  const PATH = `${dirname(mysqlProgram('mysql'))}:${process.env.PATH}`;
  const shell = await run('sh', ['-c', await user.copy('connection string')], { env: { PATH }, input: 'SHOW TABLES' });
  t.match(shell, { code: 0, stdout: /^notes$/m });

  t.same(await query(connection_string, 'TABLE notes'), []);
  await user.open('tenants/mixed/manage');
  await user.press('Remove notes');
  await user.dialog.getByRole('textbox').fill('notes');
  await user.confirm('Back up and remove');
  await t.rejects(query(connection_string, 'TABLE notes'), { errno: 1045 });
});
