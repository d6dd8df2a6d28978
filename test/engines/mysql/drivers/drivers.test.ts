import { join } from 'node:path';
import t, { type Test } from 'tap';
import { POOL_SIZE, Sample } from '../../../drivers/rig.js';
import { checkEverydayUse, checkMigrations, checkSynchronizing } from '../../../drivers/scenarios.js';
import * as tools from '../../../drivers/tools.js';
import { programPath, run } from '../../../support/programs.js';
import { values } from '../blueprints.js';
import { mysqlProgram, physicalUrl, query, startNode } from '../support.js';

const node = await startNode(t);
const account = await node.signUp();
const APPS = join(import.meta.dirname, 'apps');
const CA = join(node.dataDir, 'ca.pem');
const PYTHON = ['/usr/bin/python3', '-Xutf8', 'app.py'];

const rig = {
  account,
  query,
  async workspace(name: string) {
    const { connection_string } = await account.post('/workspaces', { name, database: 'mysql', mode: 'tenant' });
    await account.post(`/workspaces/${name}/settings`, { pool_size: POOL_SIZE });
    return { url: connection_string as string };
  },
  async backendsOf(url: string) {
    const others = 'SELECT ID FROM information_schema.PROCESSLIST WHERE DB = DATABASE() AND USER LIKE "%write"';
    return (await query(await physicalUrl(node, url), others)).length;
  },
  ddlRefusal: (blueprint: string) => new RegExp(`DDL not allowed on tenant databases.*${blueprint}_workspace`),
};
const sample = (name: string) =>
  new Sample(name, { NODE_EXTRA_CA_CERTS: CA, PYTHONPATH: APPS, PYTHONDONTWRITEBYTECODE: '1' }, APPS);

const shop = await rig.workspace('shop');
await query(
  shop.url,
  'CREATE TABLE notes (id int AUTO_INCREMENT PRIMARY KEY, title varchar(255) NOT NULL, KEY (title))',
);

async function startOnTenant(t: Test, name: string, command?: string[], address = (url: string) => url, id = name) {
  const { url } = await account.tenant(id, 'shop');
  const app = sample(name).start(t, address(url), command);
  await checkEverydayUse(t, rig, app, url);
  return app;
}

for (const [name, client, dumper, tls] of [
  ['mysql', mysqlProgram('mysql'), mysqlProgram('mysqldump'), []],
  ['mariadb', programPath('mariadb'), `${programPath('mariadb')}-dump`, ['--ssl']],
] as const) {
  await t.test(`the ${name} program, and its dumps`, async (t) => {
    const invoke = async (program: string, url: string, args: string[], input = '') => {
      const { port, username, password, pathname } = new URL(url);
      const login = [
        '--no-defaults',
        ...tls,
        '-h127.0.0.1',
        `-P${port}`,
        `-u${username}`,
        '--default-character-set=utf8mb4',
      ];
      return run(program, [...login, ...args, pathname.slice(1)], { env: { MYSQL_PWD: password }, input });
    };
    const { url } = await account.tenant(`${name}-shell`, 'shop');
    const script = `INSERT INTO notes (title) VALUES ('é🐬');\nUSE shop__${name}-shell\nSHOW TABLES; SELECT * FROM notes;\nstatus\n`;
    t.match(await invoke(client, url, ['-N'], script), {
      code: 0,
      stderr: /^$/,
      stdout: /^notes\n1\té🐬\n.*Cipher in use/s,
    });
    t.match(await invoke(client, url, [], 'DROP TABLE notes'), { code: 1, stderr: /ERROR 1142 .*DDL not allowed/ });

    const copy = await account.post('/workspaces', { name: `${name}_copy`, database: 'mysql', mode: 'control' });
    for (const flags of [[], ['--single-transaction', '--routines', '--no-tablespaces']]) {
      const dump = await invoke(dumper, url, flags);
      // As on any server, to a user without the PROCESS right.
      const stderr = flags.length > 0 ? /^$/ : /^.*dump tablespaces\n$/;
      t.match(dump, { code: 0, stderr }, `a dump with [${flags}]`);
      t.notMatch(dump.stdout, '_tenantry');
      t.match(await invoke(client, copy.connection_string, [], dump.stdout), { code: 0, stderr: /^$/ });
      t.same(await values(copy.connection_string, 'SELECT title FROM notes'), ['é🐬']);
    }
  });
}

await t.test('PyMySQL', async (t) => {
  const app = await startOnTenant(t, 'pymysql', PYTHON);
  t.equal(await app('bulk'), '1000', 'many rows at once, and a result that is not buffered');
});

await t.test('JDBC', async (t) => {
  const java = ['java', '-XX:TieredStopAtLevel=1', '-cp', programPath('mariadbJdbc'), 'App.java'];
  const tls = `useSsl=true&serverSslCert=${CA}`;
  for (const [id, options] of [
    ['jdbc', tls],
    ['jdbc-prepared', `${tls}&useServerPrepStmts=true`],
  ]) {
    const app = await startOnTenant(t, 'jdbc', java, (url) => `${url.replace('mysql', 'mariadb')}?${options}`, id);
    t.equal(await app('bulk'), '1000', 'a batch, and a result fetched in parts');
    const slow = 'SELECT id FROM notes WHERE SLEEP(600) = 0';
    await t.rejects(app('timeOut', slow), /^error 70100 /, 'setQueryTimeout cancels');
  }
});

await t.test('mysql2', async (t) => {
  const app = await startOnTenant(t, 'mysql2');
  t.equal(await app('columns', '2'), 'id|title');
  await query(shop.url, 'ALTER TABLE notes ADD done boolean');
  t.has(await account.deploy('shop'), { status: 'completed' });
  t.equal(await app('columns', '2'), 'id|title|done', 'a prepared SELECT * has the column that was deployed');
});

await t.test('Knex', async (t) => {
  const knex = sample('knex');
  const { app } = await checkMigrations(t, rig, tools.knex(knex));
  t.equal(await app('migrate'), '', 'migrate.latest() at start-up finds nothing to do');
});

await t.test('Drizzle', async (t) => {
  await checkMigrations(t, rig, tools.drizzle(t, sample('drizzle')));
});

await t.test('TypeORM', async (t) => {
  const typeorm = sample('typeorm');
  const { app } = await checkMigrations(t, rig, tools.typeorm(typeorm));
  t.equal(await app('startWith', '{"migrationsRun": true}'), '', 'a quiet start');
  await checkSynchronizing(t, rig, typeorm, 'startWith', '{"synchronize": true}');
});

await t.test('Sequelize', async (t) => {
  const sequelize = sample('sequelize');
  const { app } = await checkMigrations(t, rig, tools.sequelize(sequelize));
  t.same([await app('findOrCreate', 'new'), await app('findOrCreate', 'new')], ['true', 'false']);
  t.equal(await app('foreignKeys', 'comments'), 'note_id', "the server knows the URL's database name");
  await checkSynchronizing(t, rig, sequelize, 'sync');
});

await t.test('Django', async (t) => {
  const django = sample('django');
  await checkMigrations(t, rig, {
    sample: django,
    command: PYTHON,
    ownWrites: /^INSERT INTO `django_content_type`/,
    migrateFirst: (url) => django.run(url, 'manage.py migrate'),
    migrateSecond(url) {
      django.add('notes/migrations/0002_byline.py');
      return django.run(url, 'manage.py migrate');
    },
    isUpToDate: async (url) => (await django.try(url, 'manage.py migrate --check')).code === 0,
  });
});
