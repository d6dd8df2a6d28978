import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import t from 'tap';
import { sourceLogin } from '../../../../admin/engines/mysql/imports/source/login.js';
import { importEnds } from '../../../imports/source.js';
import { withParts } from '../../../support/postgres.js';
import { programPath, run } from '../../../support/programs.js';
import { until } from '../../../support/wait.js';
import { values } from '../blueprints.js';
import { connect, mysqlProgram, physicalUrl, query, startNode } from '../support.js';

const node = await startNode(t, { env: { TENANTRY_IMPORT_ALLOW: '127.0.0.1/32' } });
const account = await node.signUp();
const fixture = (name: string) => readFileSync(new URL(name, import.meta.url), 'utf8');

async function workspace(name: string, mode = 'tenant') {
  const { connection_string: url } = await account.post('/workspaces', { name, database: 'mysql', mode });
  const path = `/workspaces/${name}/schema`;
  return {
    url: url as string,
    load: (body: object) => account.post(path, body),
    async refusal(body: object, route = path) {
      const reply = await account.call('POST', route, body);
      return `${reply.status} ${reply.body.error}`;
    },
    tables: async () => (await account.get(path)).tables,
  };
}
const scratch = await workspace('scratch', 'control');

/** The node's own server holds the sources too. */
const server = withParts(await physicalUrl(node, scratch.url), { pathname: '' });
await query(server, "CREATE USER reader IDENTIFIED BY 'source-secret'; GRANT SHOW_ROUTINE ON *.* TO reader");
async function createSource(name: string, sql: string) {
  await query(server, `CREATE DATABASE ${name}; GRANT SELECT, SHOW VIEW, TRIGGER ON ${name}.* TO reader`);
  const url = withParts(server, { pathname: name });
  await query(url, sql);
  return { url, connection: withParts(url, { username: 'reader', password: 'source-secret' }) };
}
const source = await createSource('source', fixture('shared-tables.sql'));
const USERS = `SELECT concat_ws('|', id, hex(\`Odd \`\`name\`\`?\`), hex(western), hex(raw), bits + 0, small + 0e0, ratio, money, seen, born,
  doc, hex(spot), mood) FROM users WHERE org_id = 'acme' ORDER BY id`;

const urlOf = async (id: string) => (await account.get(`/tenants/${id}`)).databases[0].connection.connection_string;
const column = async (id: string, sql: string) => values(await urlOf(id), sql);
const split = async (path: string, fields: object) =>
  importEnds(account, await account.post(`/workspaces/${path}`, fields));
const statuses = ({ tenants }: any) => Object.fromEntries(tenants.map((item: any) => [item.tenant_id, item.status]));

t.test('each template loads, reaches a tenant, and is skipped the second time', async (t) => {
  const expected = { ecommerce: 'orders', saas: 'users', blog: 'posts', fintech: 'account_balances' };
  for (const [template, table] of Object.entries(expected)) {
    const { load } = await workspace(template);
    const first = await load({ source: 'template', template });
    t.same([first.errors, first.skipped], [[], []]);
    const again = await load({ source: 'template', template });
    t.same([again.errors, again.created, again.skipped.length], [[], [], first.details.total]);
    t.same(await query((await account.tenant(template, template)).url, `TABLE ${table}`), []);
  }
});

t.test('JSON tables get their keys, defaults and indexes, and names stay text', async (t) => {
  const { url, load, tables } = await workspace('json', 'control');
  const odd = 'x`); DROP TABLE people; --';
  const defaults = ['user', '2024-01-01', '007', "it's \\", "'a'); DROP TABLE people; --", 'N/A (none)', ''];
  const report = await load({
    source: 'json',
    tables: [
      {
        name: odd,
        columns: [{ name: odd, type: 'bigint', references: 'people', onDelete: 'CASCADE' }],
        indexes: [odd],
      },
      {
        name: 'people',
        comment: "Who's who",
        columns: [
          { name: 'id', type: 'bigint', auto_increment: true, primary_key: true },
          { name: 'email', type: 'varchar(20)', nullable: false, unique: true, default: "'a@b'", check: "email <> ''" },
          { name: 'at', type: 'datetime(6)', default: 'now()', uniq: true },
          { name: 'token', type: 'uuid', default: 'uuid()' },
          { name: 'mood', type: "enum('ok', 'so so')", default: 'so so', comment: '\\' },
          { name: 'doc', type: 'json', default: { a: 1 } },
          { name: 'body', type: 'text', default: 'new' },
          { name: 'active', type: 'boolean', default: true },
          ...defaults.map((value, n) => ({ name: `d${n}`, type: 'string', default: value })),
        ],
        indexes: [{ columns: ['at', 'email'], unique: true }, 'CREATE FULLTEXT INDEX words ON people (body)'],
      },
    ],
  });
  t.same([report.created, report.errors], [[odd, 'people'], []]);
  t.match(report.skipped, [{ statement: /"people": uniq$/ }]);
  const copy = await workspace('json_copy', 'control');
  const described = await tables();
  t.same((await copy.load({ source: 'json', tables: described })).errors, []);
  for (const each of [url, copy.url]) {
    const [row] = await query(each, 'INSERT INTO people VALUES (); TABLE people');
    t.match(row, {
      id: 1,
      email: 'a@b',
      at: Date,
      token: /^[\w-]{36}$/,
      mood: 'so so',
      doc: { a: 1 },
      body: /^new$/,
      active: 1,
    });
    t.strictSame(
      defaults.map((_, n) => row[`d${n}`]),
      defaults,
    );
    await t.rejects(query(each, 'INSERT INTO ?? VALUES (9)', [odd]), { errno: 1452 });
  }
  const outline = (list: any[]) =>
    list.map(({ name, indexes, columns }) => [
      name,
      indexes,
      columns.map((c: any) => [c.name, c.type, c.nullable, c.check]),
    ]);
  t.same(outline(await copy.tables()), outline(described));
});

t.test('bad input is refused before anything runs', async (t) => {
  const withColumn = (column: object) => ({
    source: 'json',
    tables: [{ name: 't', columns: [{ name: 'c', ...column }] }],
  });
  for (const type of [
    'int); DROP TABLE t; -- ',
    'int, evil text',
    'int #',
    'int DEFAULT 1',
    "int '",
    'int /*! , x int */',
  ]) {
    t.match(await scratch.refusal(withColumn({ type })), /^400 .*invalid type/, type);
  }
  t.match(
    await scratch.refusal(withColumn({ type: 'int', check: 'true), evil int CHECK (true' })),
    /one SQL expression/,
  );
  t.match(
    await scratch.refusal({ source: 'sql', sql: 'USE a; CREATE TABLE t (n int); USE b' }),
    /^400 .*several databases/,
  );
  t.match(await scratch.refusal({ source: 'sql', sql: '-- nothing' }), /^400 .*no statement/);
  t.match(
    await scratch.refusal({ source: 'database', connection: source.connection.replace('mysql', 'postgres') }),
    /^400 .*MySQL URL/,
  );
  t.same(await scratch.tables(), []);
});

for (const [name, program] of [
  ['mysqldump', () => mysqlProgram('mysqldump')],
  ['mariadb_dump', () => programPath('mariadb').replace(/$/, '-dump')],
] as const) {
  t.test(`a file of ${name} loads with its rows, also with a BOM and CRLF, deploys, and drops nothing`, async (t) => {
    const { port, username, password } = new URL(source.url);
    const flags = [
      '--no-defaults',
      '-h127.0.0.1',
      `-P${port}`,
      `-u${username}`,
      '--routines',
      '--hex-blob',
      '--databases',
    ];
    const dump = await run(program(), [...flags, 'source'], { env: { MYSQL_PWD: decodeURIComponent(password) } });
    t.match(dump, { code: 0, stdout: /DEFINER=.*DELIMITER/s });
    const sql = `\uFEFF${dump.stdout}`.replaceAll('\n', '\r\n');
    const { url, load } = await workspace(name);
    const report = await load({ source: 'sql', sql });
    t.same([report.errors, report.created.length], [[], 8]);
    t.match(report.skipped.map(({ statement }: any) => statement).join(), /CREATE DATABASE.*USE/s);
    const notes = 'SELECT hex(`Odd ``name``?`), hex(raw) FROM users ORDER BY id';
    t.same(await query(url, notes), await query(source.url, notes));
    const tenant = await account.tenant(name.replace('_', '-'), name);
    t.same(await query(tenant.url, 'TABLE users'), []);
    t.same(await values(tenant.url, 'INSERT INTO items VALUES (NULL, 1); SELECT n FROM items'), [30]);
    t.same(await query(url, 'TABLE a_report'), [{ total: 300 }]);

    await query(url, "INSERT INTO orgs VALUES ('mine', 'D')");
    t.same((await load({ source: 'sql', sql })).created, []);
    t.same(await values(url, "SELECT name FROM orgs WHERE id = 'mine'"), ['D']);
  });
}

t.test("MariaDB's and older servers' words are said anew, and the server's own things are left out", async (t) => {
  const { url, load } = await workspace('legacy');
  const report = await load({ source: 'sql', sql: fixture('mariadb.sql') });
  t.same([report.errors, report.created, report.skipped.map(({ line }: any) => line)], [[], ['pages'], [6, 7, 8, 9]]);
  t.notMatch(JSON.stringify(report), 'hunter2');
  t.same(await query(url, 'TABLE bodies'), [{ body: 'é' }]);
  const tenant = await account.tenant('legacy', 'legacy');
  t.match(await query(tenant.url, 'INSERT INTO pages VALUES (); TABLE pages'), [{ token: /-/, meta: '[]' }]);
  t.match(await query(tenant.url, 'SHOW TABLE STATUS LIKE "pages"'), [
    { Engine: 'InnoDB', Collation: 'utf8mb4_0900_ai_ci' },
  ]);
});

t.test('failures are listed by statement, and the rest goes on with the rights of the wire', async (t) => {
  const sql = `CREATE TABLE one (id int, raw blob);
    CREATE TABLE broken (id nonsense);
    CREATE TABLE IF NOT EXISTS one (id int); ALTER TABLE one ADD id int;
    ALTER TABLE one ADD id int, ADD more int;
    BEGIN; INSERT INTO one (id) VALUES (1); ROLLBACK; INSERT INTO one (id) VALUES (2);
    INSERT INTO one VALUES (3, _binary '\ufffd');
    XA START 'x'; CREATE TABLE source.intruder (n int);
    CREATE EVENT e ON SCHEDULE EVERY 1 DAY DO DELETE FROM one;
    BEGIN; INSERT INTO one (id) VALUES (4)`;
  const report = await scratch.load({ source: 'sql', sql });
  t.same([report.created, report.errors.map(({ line }: any) => line)], [['one'], [2, 4, 6, 7, 7, 8]]);
  t.match(report.errors[2].error, '--hex-blob');
  t.match(
    report.skipped.map(({ reason }: any) => reason),
    [/exists/, /exists/, /rolled back/, /never committed/],
  );
  t.same(await values(scratch.url, 'SELECT id FROM one'), [2]);
});

t.test('a connection string may be written as any client has it, and names no file', async (t) => {
  const login = { host: 'db', port: 3306, user: 'u', password: 'p@', database: 'd' };
  t.match(sourceLogin.parse(' mysql://u:p%40@db/d?ssl-mode=VERIFY_IDENTITY&charset=utf8mb4'), {
    ...login,
    sslmode: 'verify-full',
  });
  t.match(sourceLogin.parse('jdbc:mariadb://db/d?user=u&password=p%40&useSSL=true'), { ...login, ssl: true });
  t.match(sourceLogin.parse('mysql+pymysql://u:p%40@db/d?ssl={"rejectUnauthorized":true}'), { sslmode: 'verify-full' });
  t.match(sourceLogin.parse({ ...login, type: 'MySQL', sslmode: 'REQUIRED' }), { sslmode: 'require' });
  for (const name of ['ssl-ca', 'socket', 'allowLoadLocalInfile']) {
    t.match(sourceLogin.safeParse(`mysql://u@db/d?${name}=x`).error?.message, 'not allowed');
  }
});

t.test('a live database gives its schema, and no rows but those of migration tools', async (t) => {
  const { url, load, refusal } = await workspace('live');
  const report = await load({ source: 'database', connection: source.connection });
  t.same([report.errors, report.skipped, report.created.length, await query(url, 'TABLE users')], [[], [], 8, []]);
  t.same((await load({ source: 'database', connection: source.connection })).errors, []);
  const tenant = await account.tenant('live', 'live');
  t.same(await values(tenant.url, 'SELECT name FROM knex_migrations'), ["it's"]);
  t.same(
    await query(tenant.url, "INSERT INTO orgs VALUES ('a', 'b')")
      .then(() => connect(tenant.url))
      .then(async (client) => {
        const [[said]]: any = await client.query('CALL greet()').finally(() => client.end());
        return said;
      }),
    [{ said: 'a;b' }],
  );

  await query(server, "CREATE USER narrow IDENTIFIED BY 'x'; GRANT SELECT, SHOW VIEW ON source.* TO narrow");
  const narrow = await load({
    source: 'database',
    connection: withParts(source.url, { username: 'narrow', password: 'x' }),
  });
  t.match(narrow.skipped.slice(-2), [{ statement: 'Triggers' }, { statement: 'Routines' }]);
  const from = (parts: object) => refusal({ source: 'database', connection: withParts(source.connection, parts) });
  t.match(await from({ password: 'wrong' }), /^400 .*Access denied/);

  let calls = 0;
  const listen = async (host: string) => {
    const listener = createServer((socket) => {
      calls++;
      socket.on('error', () => {}).end(Buffer.from('020000000a00', 'hex'));
    });
    await once(listener.listen(0, host), 'listening');
    t.teardown(() => void listener.close());
    return { hostname: host, port: (listener.address() as AddressInfo).port };
  };
  t.match([await from(await listen('127.0.0.2')), calls], [/^400 .*TENANTRY_IMPORT_ALLOW/, 0]);
  t.match(await from(await listen('127.0.0.1')), /^400 The source database/, 'a broken greeting fails one request');
});

const body = { connection: source.connection, routing_field: 'org_id', exclude_tables: ['knex_migrations'] };

t.test('a split gives each tenant its own rows, unchanged', async (t) => {
  const shop = await workspace('shop');
  t.match(await shop.refusal(body, '/workspaces/shop/import-data'), /^400 .*import-full/);
  const found = await account.post('/workspaces/shop/import-data/analyze', body);
  t.same(
    found.tables.map(({ name, routing }: any) => `${name} ${routing}`).join(', '),
    'countries reference, follows related, items related, knex_migrations excluded, notes related, orders related, orgs direct, users direct',
  );
  t.same(
    found.orphans.map(({ table, rows, reason }: any) => `${table} ${rows} ${reason}`),
    ['follows 1 several_tenants', 'items 1 no_tenant', 'notes 1 no_tenant', 'orders 2 no_tenant', 'users 1 no_tenant'],
  );
  t.match(found.warnings, [/snapshot does not cover countries/, /"Acme" and "acme"/]);
  const other = found.tenants.find((item: any) => item.routing_value === 'Acme').tenant_id;

  const done = await split('shop/import-full', body);
  t.same([done.status, done.errors, done.completed_tenants, done.imported_rows], ['completed', [], 3, 18]);
  t.same(await column('acme', USERS), await values(source.url, USERS));
  const lists = ['orgs.name', 'countries.code', 'users.id', 'orders.gross', 'items.n', 'notes.id', 'follows.b'].map(
    (name) => `ifnull((SELECT group_concat(${name} ORDER BY ${name}) FROM ${name.split('.')[0]}), '')`,
  );
  const contents = `SELECT concat_ws('|', ${lists})`;
  t.same(await column('acme', contents), ['A|fr,jp|0,2|20,40|1,1|1,2,3|2']);
  t.same(await column(other, contents), ['B|fr,jp|3|60|1|4|']);
  t.same(await column('it-s', contents), ['C|fr,jp|6||||']);
  t.same(await column('acme', 'INSERT INTO orders (net) VALUES (1); SELECT max(id) FROM orders'), [6], 'ids go on');
  t.same(
    await column('acme', 'INSERT INTO items VALUES (6, 1); SELECT max(n) FROM items'),
    [30],
    'triggers are back, in order',
  );
  t.notMatch(JSON.stringify(await account.get('/blueprints/shop/drift')), '"drifted":true');
  t.notMatch(node.output, 'source-secret');
});

t.test('a second import doubles nothing, and fails only the tenant whose rows do not fit', async (t) => {
  await query(
    source.url,
    `INSERT INTO orgs VALUES ('bad', 'G'), ('good', 'H'); INSERT INTO users (id, org_id, last_order) VALUES (7, 'bad', 1), (8, 'good', NULL);
    INSERT INTO orders (id, user_id, net) VALUES (9, 7, 1); INSERT INTO items VALUES (9, 1)`,
  );
  const done = await split('shop/import-data', body);
  t.match(
    [statuses(done), done.errors],
    [{ acme: 'skipped', bad: 'failed', good: 'completed' }, [/^Tenant bad: users \(last_order\)/]],
  );
  t.same([await column('acme', 'SELECT id FROM users ORDER BY id'), await column('bad', 'TABLE orgs')], [[0, 2], []]);
  t.notMatch(JSON.stringify(await account.get('/blueprints/shop/drift')), '"drifted":true');
});

t.test(
  'after kill -9 the import goes on, from one snapshot, with each tenant loaded once and its triggers back',
  async (t) => {
    const events = await createSource(
      'events',
      `CREATE TABLE events (team binary(2), n int, body mediumtext); SET cte_max_recursion_depth = 9000;
    INSERT INTO events WITH RECURSIVE s (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s WHERE n < 9000)
      SELECT unhex(concat('ff0', n % 3)), n, repeat('é', if(n < 7, 700000, 50)) FROM s`,
    );
    const app = await workspace('app');
    await query(
      app.url,
      'CREATE TABLE events (n int, body mediumtext); CREATE TRIGGER blank BEFORE INSERT ON events FOR EACH ROW SET NEW.body = NULL',
    );
    const second = await physicalUrl(node, (await account.tenant('ff01', 'app')).url);
    const blocker = await connect(second);
    t.teardown(() => blocker.destroy());
    await blocker.query('BEGIN');
    await blocker.query('SELECT 1 FROM events');
    const waiter = async () =>
      (
        await values(
          server,
          "SELECT ID FROM information_schema.PROCESSLIST WHERE INFO LIKE 'LOCK TABLES%' AND DB = 'app__ff01'",
        )
      )[0];
    const started = await account.post('/workspaces/app/import-data', {
      connection: events.connection,
      routing_field: 'team',
    });
    const first = await until('the import waits for the second tenant', waiter);
    t.same(statuses(await account.get(started.status_url)), { ff00: 'completed', ff01: 'pending', ff02: 'pending' });
    await node.kill();
    // As if the kill had come just after the first tenant's commit.
    await node.catalog("UPDATE import_tenants SET status = 'pending' WHERE name = 'ff00'");
    await query(withParts(server, { pathname: 'app__ff00' }), 'DROP TRIGGER blank');
    await node.start();
    await until('the next run waits there too', async () => ![first, undefined].includes(await waiter()));
    await query(events.url, "INSERT INTO events VALUES (x'ff02', 0, '')");
    await blocker.query('ROLLBACK');
    t.has(await importEnds(account, started), { status: 'completed', completed_tenants: 3 });
    const summary = "SELECT concat_ws(' ', count(*), count(DISTINCT n % 3), sum(char_length(body))) FROM events";
    for (const id of ['ff00', 'ff01', 'ff02']) {
      t.same(await column(id, `INSERT INTO events (body) VALUES ('x'); ${summary}`), ['3001 1 1549900'], id);
    }
  },
);
