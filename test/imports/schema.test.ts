import { once } from 'node:events';
import { createServer } from 'node:http';
import { type AddressInfo, createServer as createTcpServer } from 'node:net';
import t from 'tap';
import { query, startPostgres } from '../support/postgres.js';
import { pgProgram, run } from '../support/programs.js';
import { startTenantry } from '../support/tenantry.js';
import { createSource, SHARED_TABLES } from './source.js';

const [node, postgres] = await Promise.all([
  startTenantry(t, { env: { TENANTRY_IMPORT_ALLOW: '127.0.0.1/32' } }),
  startPostgres(),
]);
const account = await node.signUp();
const source = await createSource(
  postgres.url,
  'source',
  `${SHARED_TABLES}; CREATE ROLE app; GRANT ALL ON users TO app; ALTER TABLE orgs OWNER TO app`,
);

/** A listener at an address that the node may not reach. */
const forbidden = createTcpServer((socket) => {
  forbiddenCalls++;
  socket.destroy();
});
let forbiddenCalls = 0;
await once(forbidden.listen(0, '127.0.0.2'), 'listening');
t.teardown(() => void forbidden.close());
const forbiddenPort = (forbidden.address() as AddressInfo).port;

async function workspace(name: string) {
  const { url } = await account.workspace(name);
  const path = `/workspaces/${name}/schema`;
  return {
    url,
    load: (body: object) => account.post(path, body),
    refusal: async (body: object) => {
      const reply = await account.call('POST', path, body);
      return `${reply.status} ${reply.body.error}`;
    },
    tables: async () => (await account.get(path)).tables,
  };
}
const scratch = await workspace('scratch');

t.test('each template loads, reaches a tenant, and is skipped the second time', async (t) => {
  const expected = { ecommerce: 'orders', saas: 'users', blog: 'posts', fintech: 'accounts' };
  for (const [template, table] of Object.entries(expected)) {
    const { load } = await workspace(template);
    const first = await load({ source: 'template', template });
    t.same([first.errors, first.skipped, first.created.includes(table)], [[], [], true]);
    const again = await load({ source: ' Template', template: template.toUpperCase() });
    t.same([again.errors, again.created, again.skipped.length], [[], [], first.details.total]);
    t.same(await query((await account.tenant(template, template)).url, `TABLE ${table}`), []);
  }
});

t.test('JSON tables get their keys, defaults and indexes, and names stay text', async (t) => {
  const { url, load, tables } = await workspace('json');
  const odd = 'x"); DROP TABLE people; --';
  const defaults = ['user', '2024-01-01', '007', "it's", "'a'); DROP TABLE people; --", 'N/A (none)'];
  const report = await load({
    source: 'json',
    tables: [
      {
        name: odd,
        schema: 'app',
        columns: [{ name: odd, type: 'int', references: 'people.id', onDelete: 'CASCADE' }],
        indexes: [odd],
      },
      {
        name: 'people',
        columns: [
          { name: 'id', type: 'serial', primary_key: true },
          { name: 'email', type: 'varchar(20)', nullable: false, unique: true, default: "'a@b'", check: "email <> ''" },
          { name: 'at', type: 'datetime', default: 'now()', uniq: true },
          { name: 'tags', type: 'text[]', default: ['a"', 'b'] },
          { name: 'doc', type: 'jsonb', default: { a: 1 } },
          ...defaults.map((value, n) => ({ name: `d${n}`, type: 'string', default: value })),
        ],
        indexes: [{ columns: ['at', 'email'], unique: true }],
      },
    ],
  });
  t.same([report.created, report.errors], [[`app.${odd}`, 'people'], []]);
  t.match(report.skipped, [{ statement: /"people": uniq$/, reason: 'not known' }]);
  const [row] = await query(url, 'INSERT INTO people DEFAULT VALUES RETURNING *');
  t.match(row, { id: 1, email: /^a@b$/, at: Date, tags: ['a"', 'b'], doc: { a: 1 } });
  t.strictSame(
    defaults.map((_, n) => row[`d${n}`]),
    defaults,
  );
  await t.rejects(query(url, `INSERT INTO app."${odd.replace('"', '""')}" VALUES (9)`), { code: '23503' });

  const copy = await workspace('json_copy');
  const described = await tables();
  t.match((await copy.load({ source: 'json', tables: described })).details, { failed: 0, skipped: 0 });
  const outline = (list: any[]) =>
    list.map((table) => [
      table.name,
      table.indexes,
      table.columns.map((c: any) => [c.name, c.type, c.nullable, c.primary_key, c.check, c.references]),
    ]);
  t.same(outline(await copy.tables()), outline(described));
  t.match(described[0].columns[1].check, '<>');
  t.has(described[1].columns[0].references, { table: 'people', column: 'id', on_delete: 'cascade' });
  t.match(await query(copy.url, 'INSERT INTO people DEFAULT VALUES RETURNING *'), [{ id: 1, d2: '007' }]);
});

t.test('a blank in JSON is a field that is not set, but a blank default is a value', async (t) => {
  const { url } = await account.workspace('blanks');
  const blanks = { comment: '', description: ' ', check: '', references: '', on_delete: '', unique: '' };
  const tables = [
    { name: 't', schema: '', comment: '', columns: [{ name: 'c', type: 'text', default: '', ...blanks }] },
  ];
  t.match(await account.post('/workspaces/blanks/schema', { source: 'json', tables }), { errors: { length: 0 } });
  t.same(await query(url, 'INSERT INTO t DEFAULT VALUES RETURNING c'), [{ c: '' }]);
});

t.test('bad input is refused before anything runs', async (t) => {
  const withColumn = (column: object) => ({
    source: 'json',
    tables: [{ name: 't', columns: [{ name: 'c', ...column }] }],
  });
  for (const type of [
    'int); DROP TABLE t; --',
    'int, evil text',
    'int --',
    'int DEFAULT 1',
    'int) INHERITS (t',
    "int '",
  ]) {
    t.match(await scratch.refusal(withColumn({ type })), /^400 .*invalid type/);
  }
  t.match(
    await scratch.refusal(withColumn({ type: 'int', check: 'true), evil int CHECK (true' })),
    /^400 .*one SQL expression/,
  );
  t.match(await scratch.refusal(withColumn({ type: 'int', name: 'é'.repeat(32) })), /^400 .*63 bytes/);
  t.match(await scratch.refusal({ source: 'template', template: '../x' }), /^400 .*ecommerce/);
  t.match(await scratch.refusal({ source: 'sql' }), /^400 sql: is required/);
  t.match(await scratch.refusal({ source: 'sql', sql: 'PGDMP\u0001' }), /^400 .*pg_restore/);
  t.same(await scratch.tables(), []);
});

t.test('a pg_dump file loads with its rows, also with a BOM and CRLF, and deploys', async (t) => {
  const dump = (await run(pgProgram('pg_dump'), ['--create', source])).stdout;
  const sql = `\uFEFF\\restrict abc\nSET future_setting = 0;\n${dump}-- ${'x'.repeat(2e6)}\n`.replaceAll('\n', '\r\n');
  const { url, load } = await workspace('dumped');
  const report = await load({ source: 'sql', sql });
  t.same(report.errors, []);
  t.match(report.skipped.slice(0, 2), [
    { line: 1, statement: /^\\restrict abc$/ },
    { line: 2, reason: 'no such setting' },
  ]);
  const skipped = report.skipped.map(({ statement }: any) => statement).join('\n');
  for (const part of ['OWNER TO app', 'GRANT ALL', 'CREATE DATABASE', '\\connect']) t.match(skipped, part);
  const users = 'SELECT users::text FROM users ORDER BY id';
  t.same(await query(url, users), await query(source, users));
  t.same(await query((await account.tenant('fresh', 'dumped')).url, users), []);
});

t.test('failures are listed by statement, and the rest goes on', async (t) => {
  const sql = `CREATE TABLE one (id int);
    CREATE TABLE broken (id nonsense);
    BEGIN; CREATE TABLE undone (id int); SELECT 1/0; CREATE TABLE never (id int); COMMIT;
    BEGIN; CREATE TABLE two (id int); SAVEPOINT s; CREATE TABLE dropped (id int); ROLLBACK TO s; COMMIT;
    CREATE TABLE IF NOT EXISTS one (id int); CREATE INDEX CONCURRENTLY ON one (id);
    COPY one FROM stdin;\nx\n\\.\nALTER TABLE one ADD id int, ADD more int;
    BEGIN; CREATE TABLE unfinished (id int);
    COPY one FROM stdin;\n1\n`;
  const report = await scratch.load({ source: 'sql', sql });
  t.same(report.created, ['one', 'two']);
  t.same(
    (await scratch.tables()).map(({ name }: any) => name),
    ['one', 'two'],
  );
  t.same(
    report.errors.map(({ line, sqlstate }: any) => [line, sqlstate]),
    [
      [2, '42704'],
      [3, '22012'],
      [6, '22P02'],
      [9, '42701'],
      [11, undefined],
    ],
  );
  t.match(
    report.skipped.map(({ statement }: any) => statement).join(),
    /undone.*never.*dropped.*IF NOT EXISTS.*unfinished/,
  );
});

t.test('an import has the rights of an admin on the wire, and no more', async (t) => {
  const sql = `ALTER ROLE CURRENT_USER PASSWORD 'hunter2'; COPY one TO PROGRAM 'true'; PREPARE TRANSACTION 'x';
    SELECT set_config('standard_conforming_strings', 'off', false);
    CREATE TABLE who AS SELECT rolsuper, rolbypassrls, '\\' AS slash FROM pg_roles WHERE rolname = session_user`;
  const report = await scratch.load({ source: 'sql', sql });
  t.match(report.details, { skipped: 1, failed: 2, executed: 2 });
  t.notMatch(JSON.stringify(report), 'hunter2');
  t.same(await query(scratch.url, 'TABLE who'), [{ rolsuper: false, rolbypassrls: false, slash: '\\' }]);
  const key = await account.post('/apikeys', {
    name: 'k',
    role: 'admin',
    scope_type: 'workspace',
    scope_values: ['scratch'],
  });
  const status = async (path: string) =>
    (await account.as(key.api_key).call('POST', path, { source: 'sql', sql: 'SELECT' })).status;
  t.same(
    [
      await status('/workspaces/scratch/schema'),
      await status('/workspaces/blog/schema'),
      await status('/workspaces/scratch/import-data'),
    ],
    [200, 403, 403],
  );
});

t.test('a live database gives its schema, and no rows but those of migration tools', async (t) => {
  const { url, load, refusal } = await workspace('live');
  const { port, username: user, password } = new URL(source);
  const connection = { type: 'PostgreSQL', host: 'localhost', port: Number(port), database: 'source', user, password };
  await query(
    source,
    `CREATE TABLE knex_migrations (id serial, name text); INSERT INTO knex_migrations (name) VALUES ('it''s')`,
  );
  const report = await load({ source: 'database', connection });
  await query(url, `INSERT INTO knex_migrations (name) VALUES ('later')`);
  t.same([report.errors, report.created.includes('billing.lines'), await query(url, 'TABLE users')], [[], true, []]);
  t.same((await load({ source: 'database', connection: source })).errors, []);
  t.same(await query(url, 'TABLE knex_migrations ORDER BY id'), [
    { id: 1, name: "it's" },
    { id: 2, name: 'later' },
  ]);
  t.match(
    await refusal({ source: 'database', connection: { ...connection, password: 'wrong' } }),
    /^400 .*authentication failed/,
  );
  t.match(
    await refusal({ source: 'database', connection: `${source}?hostaddr=127.0.0.2&port=${forbiddenPort}` }),
    /^400 .*TENANTRY_IMPORT_ALLOW/,
  );
  t.equal(forbiddenCalls, 0);
});

t.test('a source that breaks the protocol fails its own request only', async (t) => {
  const unknownLogin = Buffer.from('520000000800000063', 'hex');
  const server = createTcpServer((socket) => socket.on('error', () => {}).once('data', () => socket.end(unknownLogin)));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => void server.close());
  const connection = `postgres://u@127.0.0.1:${(server.address() as AddressInfo).port}/d?sslmode=disable`;
  t.match(await scratch.refusal({ source: 'database', connection }), /^400 The source database/);
});

t.test('a URL is fetched, and checked again after each redirect', async (t) => {
  const requested: string[] = [];
  const server = createServer(({ url = '' }, response) => {
    requested.push(url);
    const location = {
      '/moved': '/tables',
      '/loop': '/loop',
      '/away': `http://127.0.0.2:${forbiddenPort}/hidden`,
      '/ftp': `ftp://127.0.0.1:${port}/tables`,
    }[url];
    if (location) response.writeHead(302, { location }).end();
    else
      response.end(
        url === '/tables' ? '\uFEFF{"tables":[{"name":"fetched","columns":[{"name":"id","type":"int"}]}]}' : 'private',
      );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => void server.close());
  const { port } = server.address() as AddressInfo;
  const at = (path: string) => ({ source: 'url', url: `http://localhost:${port}${path}` });
  t.same((await scratch.load(at('/moved'))).created, ['fetched']);
  t.same(requested, ['/moved', '/tables']);
  t.match(await scratch.refusal(at('/away')), /^400 .*TENANTRY_IMPORT_ALLOW/);
  t.equal(forbiddenCalls, 0);
  t.match(await scratch.refusal(at('/loop')), /^400 .*redirects more than/);
  t.match(await scratch.refusal(at('/ftp')), /^400 .*http or https/);
  t.match(await scratch.refusal(at('/text')), /^400 (?!.*private).*valid JSON/);
});
