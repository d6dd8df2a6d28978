import { mkdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { account as accountOf } from '../../../shared/engines/mysql/roles.js';
import type { Account } from '../../support/api.js';
import { withParts } from '../../support/postgres.js';
import { programPath, startProgram } from '../../support/programs.js';
import { mysqldsIn, reservePort, scratchFolder, signal } from '../../support/scratch.js';
import { until } from '../../support/wait.js';
import { newBlueprint, values } from './blueprints.js';
import { physicalUrl, query, startMysql, startNode } from './support.js';

const programs = join(scratchFolder(), 'bin');
const [node, plain] = await Promise.all([
  startNode(t, { env: { TENANTRY_MYSQL_BIN: programs, TENANTRY_MAX_LOCAL_SERVERS: '2' }, errorsExpected: true }),
  startMysql({ partial_revokes: 'OFF' }),
]);
const [account, second, third] = [await node.signUp(), await node.signUp(), await node.signUp()];
const { operator } = node;

const create = (who: Account, name: string) =>
  who.call('POST', '/workspaces', { name, database: 'mysql', mode: 'control' });
const servers = async () => (await operator.get('/servers')).servers.filter(({ engine }: any) => engine === 'mysql');
const portOf = async (url: string) => Number(new URL(await physicalUrl(node, url)).port);
const register = (url: string, more = {}) => operator.call('POST', '/servers', { url, ...more });
const errnoOf = (url: string, text: string) =>
  query(url, text).then(
    () => 0,
    (error) => error.errno,
  );

t.test('without the programs a workspace is refused, and with them its server starts', async (t) => {
  const available = async () =>
    (await node.api.get('/engines')).engines.find(({ name }: any) => name === 'mysql').available;
  t.equal(await available(), false);
  t.match(await create(account, 'app'), { status: 400, body: { error: /`tenantry engines install mysql`/ } });
  t.same(await servers(), []);

  symlinkSync(process.env.TENANTRY_MYSQL_BIN!, programs);
  t.equal(await available(), true);
  const replies = await Promise.all(['app', 'app', 'other'].map((name) => create(account, name)));
  t.same(replies.map(({ status }) => status).sort(), [201, 201, 409]);
  t.equal(mysqldsIn(node.dataDir).length, 1, 'one, although three asked at once');
  const made = await account.get('/workspaces/app');
  t.match(made, { database: 'MySQL', tls: /TLS/, settings: { pool_size: 100 } });
  t.equal(
    made.connection_string,
    `mysql://${account.projectId}:${made.connection.password}@localhost:${node.mysqlPort}/app_workspace`,
  );
  const owner = await physicalUrl(node, made.connection_string, 'owner');
  t.same(await query(owner, 'SELECT DATABASE() AS name, @@binlog_format AS log'), [
    { name: 'app_workspace', log: 'ROW' },
  ]);
  const superuser = await physicalUrl(node, made.connection_string);
  t.same(await values(superuser, "SELECT User FROM mysql.user WHERE User IN ('root', '')"), []);
});

t.test('a server that dies is started again, with its data', async (t) => {
  const url = (await account.get('/workspaces/app')).connection_string;
  await query(url, 'CREATE TABLE kept (id int); INSERT INTO kept VALUES (7)');
  const [pid] = mysqldsIn(node.dataDir);
  signal(pid, 'SIGKILL');
  await until('another runs', () => mysqldsIn(node.dataDir).some((other) => other !== pid));
  t.same(await until('it answers', () => values(url, 'TABLE kept')), [7]);
});

t.test('a server holds a name once: the next takes another server, up to the limit', async (t) => {
  const first = await portOf((await account.get('/workspaces/app')).connection_string);
  const port = await portOf((await create(second, 'app')).body.connection_string);
  t.not(port, first);
  t.match(await create(third, 'app'), {
    status: 409,
    body: { reason: 'name_taken', error: /TENANTRY_MAX_LOCAL_SERVERS/ },
  });

  const { id } = (await servers()).find((server: any) => server.port === port);
  t.match(await operator.call('DELETE', `/servers/${id}`), { status: 409, body: { reason: 'server_in_use' } });
  await second.delete('/workspaces/app');
  t.equal(await portOf((await create(third, 'app')).body.connection_string), port, 'the name is free at once');
  await third.delete('/workspaces/app');
  await operator.delete(`/servers/${id}`);
  t.same([(await servers()).length, mysqldsIn(node.dataDir).length], [1, 1]);
});

t.test('registration says what a server lacks, and never repeats its password', async (t) => {
  const refusal = async (url: string) => {
    const { status, body, text } = await register(url);
    t.notMatch(text, new URL(plain.url).password);
    return `${status} ${body.error}`;
  };
  t.match(await refusal(withParts(plain.url, { password: 'wrong' })), /^400 Cannot log in to MySQL .*Access denied/);
  t.match(await refusal(withParts(plain.url, { port: `${await reservePort()}` })), /^400 Cannot log in/);
  t.match(await refusal(`${plain.url}?ssl-mode=maybe`), /^400 .*ssl-mode must be/);
  t.match(await refusal(`${plain.url}?ssl-mode=VERIFY_CA`), /^400 Cannot log in .*certificate/);
  await query(
    plain.url,
    `CREATE USER weak IDENTIFIED BY 'weak'; GRANT ALL ON *.* TO weak;
     SET GLOBAL binlog_row_image = MINIMAL, GLOBAL log_bin_trust_function_creators = OFF, GLOBAL read_only = ON`,
  );
  t.match(
    await refusal(withParts(plain.url, { username: 'weak', password: 'weak' })),
    /^400 .*binlog_row_image must be FULL.*log_bin_trust_function_creators must be ON.*primary.*WITH GRANT OPTION/,
  );
  await query(
    plain.url,
    'SET GLOBAL binlog_row_image = FULL, GLOBAL log_bin_trust_function_creators = ON, GLOBAL read_only = OFF',
  );
});

t.test('MariaDB is refused by name', async (t) => {
  const [folder, port] = [join(scratchFolder(), 'mariadb'), await reservePort()];
  mkdirSync(folder);
  const options = [`--datadir=${folder}`, `--socket=${folder}/socket`, `--port=${port}`, '--bind-address=127.0.0.1'];
  const bare = ['--skip-grant-tables', '--skip-innodb', '--default-storage-engine=MyISAM', '--user=root'];
  const mariadb = await startProgram(
    programPath('mariadbd'),
    ['--no-defaults', ...options, ...bare],
    'ready for connections',
  );
  t.teardown(() => mariadb.stop('SIGTERM'));
  for (const scheme of ['mysql', 'mariadb'])
    t.match(await register(`${scheme}://root@127.0.0.1:${port}`), { status: 400, body: { error: /MariaDB/ } }, scheme);
});

const blueprint = newBlueprint.bind(undefined, node, account);

t.test('a registered server takes tenants, but none whose name someone else has there', async (t) => {
  const password = 'a "b\\ #c@d/é';
  await query(plain.url, 'CREATE USER boss IDENTIFIED BY ? REQUIRE SSL; GRANT ALL ON *.* TO boss WITH GRANT OPTION', [
    password,
  ]);
  const url = withParts(plain.url, { username: 'boss', password: encodeURIComponent(password) });
  t.match(await register(url, { region: 'far' }), {
    status: 201,
    body: { engine: 'mysql', sslmode: 'require', warnings: { length: 0 } },
  });
  t.match(await register(plain.url), { status: 409, body: { reason: 'server_exists' } });
  for (const { problems, warnings } of (await operator.get('/diagnosis')).servers)
    t.same([problems, warnings], [[], []]);

  const { name } = await blueprint('CREATE TABLE notes (id int)');
  const tenant = (tenant_id: string) =>
    account.call('POST', '/tenants', { tenant_id, databases: [{ blueprint: name, region: 'far' }] });
  await query(plain.url, `CREATE DATABASE ${name}__theirs; CREATE TABLE ${name}__theirs.precious (id int)`);
  t.match(await tenant('theirs'), { status: 409, body: { reason: 'name_taken' } });

  // As after a crash between the row and the database.
  await node.catalog(
    `INSERT INTO databases (server_id, name, family, kind, sealed_secret, owner_id, drop_after)
     SELECT id, $1, 'tf_0', 'tenant', sealed_password, id, now() FROM servers WHERE region = 'far'`,
    [`${name}__theirs`],
  );
  await until(
    'the row is swept',
    async () => (await node.catalog("SELECT FROM databases WHERE family = 'tf_0'")).length === 0,
  );
  t.same(await query(plain.url, `TABLE ${name}__theirs.precious`), []);

  const accounts = () => values(plain.url, "SELECT User FROM mysql.user WHERE User LIKE '%owner'");
  await tenant('ours');
  const before = await accounts();
  await account.delete('/tenants/ours?hard=true');
  t.same(await values(plain.url, `SHOW DATABASES LIKE '%ours'`), []);
  t.equal((await accounts()).length, before.length - 1);
});

for (const [region, server] of [
  ['local', 'with partial revokes'],
  ['far', 'where _ is a wildcard'],
]) {
  t.test(`grants alone keep tenants apart and hold their roles, ${server}`, async (t) => {
    const { name, path, deploy } = await blueprint(
      'CREATE TABLE notes (id int); CREATE VIEW seen AS SELECT id FROM notes',
    );
    const [own, lookalike] = [`${region}_a`, `${region}xa`];
    const { url } = await account.tenant(own, name, { region });
    await account.tenant(lookalike, name, { region });
    const [read, write, owner] = await Promise.all(
      (['read', 'write', 'owner'] as const).map((login) => physicalUrl(node, url, login)),
    );
    async function denied(login: string, statements: string[]) {
      for (const text of statements) t.match(String(await errnoOf(login, text)), /^(1044|1045|1142|1227|1410)$/, text);
    }

    for (const login of [read, write, owner]) {
      t.same(await values(login, "SHOW DATABASES WHERE `Database` NOT LIKE '%schema'"), [`${name}__${own}`]);
      await denied(login, [
        `TABLE ${name}__${lookalike}.notes`,
        `CREATE DATABASE ${name}xx${own}`,
        'TABLE mysql.user',
        'CREATE USER friend',
        `GRANT SELECT ON notes TO ${accountOf(`${name}__${lookalike}`, 'read')}`,
        'SET GLOBAL max_connections = 1',
        'SET sql_log_bin = 0',
        'SHOW BINARY LOGS',
        "SELECT 1 INTO OUTFILE 'out'",
        'CREATE EVENT soon ON SCHEDULE EVERY 1 DAY DO DO 1',
        "CREATE DEFINER = 'tenantry'@'%' VIEW secrets AS SELECT 1",
      ]);
    }
    await query(write, 'INSERT INTO notes VALUES (1); UPDATE notes SET id = 2');
    t.same(await values(read, 'TABLE seen'), [2]);
    await denied(read, [
      'INSERT INTO notes VALUES (1)',
      'UPDATE seen SET id = 3',
      'DELETE FROM notes',
      'LOCK TABLES notes WRITE',
    ]);
    const temporary = 'CREATE TEMPORARY TABLE scratch (id int)';
    await denied(write, [
      'CREATE TABLE more (id int)',
      'ALTER TABLE notes ADD more int',
      'CREATE INDEX more ON notes (id)',
      'DROP TABLE notes',
      'TRUNCATE notes',
      'RENAME TABLE notes TO more',
      `DROP DATABASE ${name}__${own}`,
      'CREATE VIEW more AS SELECT 1',
      'CREATE PROCEDURE more () DO 1',
      'CREATE TRIGGER more BEFORE INSERT ON notes FOR EACH ROW DO 1',
      temporary,
    ]);
    for (const allowed of [true, false]) {
      await account.post(`${path}/settings`, { allow_temp_objects: allowed });
      await deploy();
      t.same([await errnoOf(write, temporary), await errnoOf(read, temporary)], [allowed ? 0 : 1044, 1044]);
    }
  });
}

t.test('the diagnosis tells when grants have changed their meaning', async (t) => {
  await query(plain.url, 'SET GLOBAL partial_revokes = ON');
  t.match(JSON.stringify(await operator.get('/diagnosis')), /partial_revokes must be as it was/);
  await query(plain.url, 'SET GLOBAL partial_revokes = OFF');
});

t.test('the longest name fits, except in a grant that must escape it', async (t) => {
  const [name, id] = ['w'.repeat(31), 't'.repeat(30)];
  await account.post('/workspaces', { name, database: 'MYSQL', mode: 'tenant' });
  const tenant = (region: string) =>
    account.call('POST', '/tenants', { tenant_id: id, databases: [{ blueprint: name, region }] });
  t.match(await tenant('far'), { status: 400, body: { reason: 'name_too_long' } });
  t.equal((await tenant('local')).status, 201);
});

t.test("the diagnosis warns of a server that does not cap sessions' buffers", async (t) => {
  await plain.stop();
  await plain.mysqld.start(plain.port, { partial_revokes: 'OFF', loose_maximum_sort_buffer_size: '4G' });
  const warning = /maximum_sort_buffer_size is unset or over 256M/;
  await t.resolves(until('it warns', async () => warning.test(JSON.stringify(await operator.get('/diagnosis')))));
});

t.test('a node that stops stops its servers, and no password has reached its log', async (t) => {
  const { password } = new URL(await physicalUrl(node, (await account.get('/workspaces/app')).connection_string));
  await node.stop();
  t.same(mysqldsIn(node.dataDir), []);
  t.notMatch(node.output, password);
});
