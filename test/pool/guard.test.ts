import t from 'tap';
import { int32 } from '../../proxy/engines/postgres/wire/encode.js';
import { query, withParts } from '../support/postgres.js';
import { borrowTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { clients, withShortcuts } from './installation.js';
import { batch, F, Q, WireClient } from './wire-client.js';

const SCHEMA = `
  CREATE TABLE t (id serial PRIMARY KEY, "create" text);
  CREATE FUNCTION sneak() RETURNS void LANGUAGE sql SECURITY DEFINER AS $$ INSERT INTO t DEFAULT VALUES $$`;
const LO_CREAT = 957;

const { node, account, workspace, tenant, as } = await withShortcuts(await borrowTenantry(t));
const acme = await tenant({}, SCHEMA);
const roomy = await tenant({ allow_temp_objects: true }, SCHEMA);
const reader = await as('read', acme.url);

const DDL = [
  'DROP TABLE t',
  '/* a /* nested */ comment */ DROP TABLE t',
  '-- note\r\n\tdRoP table t',
  'SELECT 1 INTO u',
  'WITH one AS (SELECT 1) SELECT * INTO u FROM one',
  'EXPLAIN ANALYZE CREATE TABLE u AS SELECT 1',
  'EXPLAIN (ANALYZE, VERBOSE) SELECT 1 INTO u',
  'PREPARE p AS SELECT 1 INTO u',
  'DO $$ BEGIN END $$',
  'GRANT SELECT ON t TO PUBLIC',
  "COMMENT ON TABLE t IS 'mine'",
  'CREATE TEMP TABLE u (a int)',
  'CREATE INDEX ON t (id)',
  'ALTER TABLE t ADD x int',
  "ALTER ROLE CURRENT_USER PASSWORD 'mine'",
  'ALTER ROLE CURRENT_USER SET work_mem = 99999',
  'ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO PUBLIC',
  "SELECT pg_logical_emit_message(false, 'a', 'b')",
];

t.test('DDL on a tenant is refused by Query and by Parse, on both ports, and the connection lives on', async (t) => {
  for (const url of [acme.url, acme.directUrl, await as('admin', acme.url)]) {
    const [client] = await clients(t, url, 1);
    for (const sql of DDL) {
      t.same(await client.send(Q(sql)), ['E 42501', 'Z I'], sql);
      t.same(await client.send(batch(sql)), ['E 42501', 'Z I'], sql);
      t.match(client.error, /^MDDL not allowed on tenant databases.*\nH.*POST \/deployments/m);
    }
    t.equal(await client.sql('SELECT count(*) FROM t'), '0');
  }
});

t.test('nothing of a refused message runs, and its transaction or batch fails', async (t) => {
  const [client] = await clients(t, acme.url, 1);
  const insert = 'INSERT INTO t DEFAULT VALUES';
  t.same(await client.send(Q(`${insert}; COMMIT; DROP TABLE t`)), ['E 42501', 'Z I']);
  await client.sql(`BEGIN; ${insert}; SAVEPOINT s`);
  t.same(await client.send(Q('DROP TABLE t')), ['E 42501', 'Z E']);
  t.equal(await client.sql('SELECT 1'), '25P02');
  t.equal(await client.sql('ROLLBACK TO s; SELECT count(*) FROM t; ROLLBACK'), '1');
  const unsynced = (sql: string) => batch(sql).subarray(0, -5);
  client.write(unsynced(insert), unsynced('DROP TABLE t'), batch(insert), Q('SELECT count(*) FROM t'));
  t.match((await client.read('Z', 2)).join(), /INSERT 0 1,E 42501,Z I,T.*,D 0,/);
});

t.test('what only looks like DDL runs', async (t) => {
  const [client] = await clients(t, acme.url, 1);
  for (const [sql, result] of [
    ["SELECT 'DROP TABLE t'", 'DROP TABLE t'],
    ['SELECT $x$; DROP TABLE t; $x$', '; DROP TABLE t; '],
    ["SELECT '\\', '; DROP TABLE t; --'", '\\|; DROP TABLE t; --'],
    [`INSERT INTO t ("create") VALUES ('a') RETURNING "create"`, 'a'],
    ['MERGE INTO t USING (SELECT 1) s ON true WHEN MATCHED THEN DELETE', 'ok'],
    ['TRUNCATE t', 'ok'],
  ]) {
    t.same([await client.sql(sql), await client.result(batch(sql))], [result, result], sql);
  }
});

t.test('no setting makes the server read a statement that the proxy took for a string', async (t) => {
  const hidden = "SELECT 'a\\''; ALTER ROLE CURRENT_USER SET work_mem = 777; --'";
  const off = 'SET standard_conforming_strings = off';
  const sjis = Q("SELECT E'_\\'; ALTER ROLE CURRENT_USER SET work_mem = 777; --'");
  sjis[sjis.indexOf('_', 5)] = 0x95;
  const attempts: [before: string[], ...pipelined: Buffer[]][] = [
    [[off], Q(hidden)],
    [[], Q(off), Q(hidden)],
    [[], batch("SELECT set_config($1, 'off', false)", ['standard_conforming_strings']), Q(hidden)],
    [[off, 'BEGIN; SET LOCAL standard_conforming_strings = on'], Q('COMMIT'), Q(hidden)],
    [[off, 'BEGIN; SET LOCAL standard_conforming_strings = on'], batch('COMMIT').subarray(0, -5), Q(hidden)],
    [["SET client_encoding = 'SJIS'"], sjis],
    [["SET client_encoding = 'SJIS'", "BEGIN; SET LOCAL client_encoding = 'UTF8'"], Q('COMMIT'), sjis],
  ];
  for (const [before, ...pipelined] of attempts) {
    const [client] = await clients(t, acme.url, 1);
    for (const sql of before) await client.sql(sql);
    const lines = await client.write(...pipelined, Q("COPY (SELECT 'end') TO STDOUT")).read('H');
    t.ok(lines.includes('E 42501'), lines.join());
  }
  const [started] = await clients(t, acme.url, 1, { options: '-c standard_conforming_strings=off' });
  t.equal(await started.sql(hidden), '42501');
  t.equal(await started.sql("SELECT 'a\\tb'"), 'a\tb', 'text that reads the same either way runs');
  t.same(await query(node.serverUrl, "SELECT FROM pg_db_role_setting WHERE 'work_mem=777' = ANY (setconfig)"), []);
});

t.test('role read changes nothing, by any way round', async (t) => {
  const [client] = await clients(t, reader, 1);
  for (const sql of [
    'INSERT INTO t DEFAULT VALUES',
    'WITH gone AS (DELETE FROM t RETURNING 1) TABLE gone',
    'TRUNCATE t',
    'COPY t FROM STDIN',
    "SELECT nextval('t_id_seq')",
    'SELECT lo_create(0)',
    "SELECT lo_from_bytea(0, 'x')",
    'SELECT sneak()',
    'BEGIN READ WRITE',
    'SET TRANSACTION READ WRITE; SELECT sneak()',
    'SET default_transaction_read_only = off',
    'RESET ALL; SELECT sneak()',
    "SELECT set_config('default_transaction' || '_read_only', 'off', false)",
  ]) {
    t.equal(await client.sql(sql), '42501', sql);
  }
  t.equal(await client.result(batch('SELECT set_config($1, $2, false)', ['transaction_read_only', 'off'])), '42501');
  await client.sql('SELECT lo_create(0)');
  t.match(client.error, 'SELECT with lo_create() needs role write');
  t.equal(await client.result(F(LO_CREAT, int32(-1))), '42501');
  t.equal(await client.sql('SELECT count(*) FROM t'), '0');
  const lifted = WireClient.connect(reader, { options: '-c default_transaction_read_only=off' });
  await t.rejects(lifted, { code: '42501' });
});

t.test('on a workspace only role admin runs DDL, and none reaches the server', async (t) => {
  const { url } = await workspace({}, SCHEMA);
  const [[admin], [writer]] = [await clients(t, url, 1), await clients(t, await as('write', url), 1)];
  t.equal(await writer.sql('DROP TABLE t'), '42501');
  t.match(writer.error, 'needs role admin');
  t.equal(await writer.sql('INSERT INTO t DEFAULT VALUES; CREATE TEMP TABLE u (a int)'), 'ok');
  for (const sql of ['CREATE ROLE x', "ALTER ROLE SESSION_USER PASSWORD 'x'", "COPY t TO PROGRAM 'true'"]) {
    t.equal(await admin.sql(sql), '42501', sql);
  }
  t.equal(await admin.sql('CREATE DATABASE shadow'), '42501');
  t.match(admin.error, 'control workspace');
  t.equal(await admin.sql('DROP TABLE t'), 'ok');
});

t.test("without the proxy's check, PostgreSQL's grants hold the same rules", async (t) => {
  const refused = (url: string, sql: string) => t.rejects(query(url, sql), { code: /^(42501|25006)$/ }, sql);
  const other = new URL(await node.physicalUrl(roomy.url, 'write'));
  const [{ owner }] = await query(
    await node.physicalUrl(acme.url),
    "SELECT tableowner AS owner FROM pg_tables WHERE tablename = 't'",
  );
  for (const role of ['read', 'write', 'admin'] as const) {
    const url = await node.physicalUrl(acme.url, role);
    const writable = 'SET default_transaction_read_only = off; COMMIT;';
    const ddl = DDL.filter((sql) => !/^(DO|GRANT|PREPARE|ALTER ROLE|ALTER DEFAULT)/.test(sql));
    for (const sql of [...ddl, 'CREATE SCHEMA s', `SET ROLE ${owner}`, `SET ROLE ${other.username}`]) {
      await refused(url, `${writable} ${sql}`);
    }
    await refused(withParts(url, { pathname: other.pathname }), 'SELECT');
    const { username, password } = new URL(url);
    await t.rejects(query(withParts(node.catalogUrl, { username, password }), 'SELECT'), { code: '28P01' });
    if (role !== 'read') continue;
    await refused(url, 'SELECT sneak()');
    for (const sql of ['DELETE FROM t', 'TRUNCATE t', "SELECT nextval('t_id_seq')", 'SELECT lo_create(0)']) {
      await refused(url, `${writable} ${sql}`);
    }
  }
});

t.test("a writer restarts identities as the tables' owner would, and nothing more", async (t) => {
  const space = `"it's, a ""b"" too"`;
  const odd = `${space}.t`;
  const schema = `${SCHEMA}; CREATE TABLE child (id int GENERATED ALWAYS AS IDENTITY, t int REFERENCES t);
    CREATE SCHEMA ${space}; CREATE TABLE ${odd} (id serial)`;
  const [ours, owners] = [await tenant({ pool_size: 1 }, schema), await workspace({}, schema)];
  const [[writer], [owner]] = [await clients(t, ours.url, 1), await clients(t, owners.url, 1)];
  const fill = Q(['t', 'child', odd].map((table) => `INSERT INTO ${table} DEFAULT VALUES RETURNING id`).join(';'));
  for (const sql of [
    'truncate "child" restart identity',
    `TRUNCATE TABLE /* , */ Public . Child, ${odd} RESTART IDENTITY RESTRICT;`,
    'TRUNCATE t RESTART IDENTITY CASCADE',
    'TRUNCATE t RESTART IDENTITY',
    'TRUNCATE child, RESTART IDENTITY',
    'TRUNCATE child CONTINUE IDENTITY',
    'BEGIN; TRUNCATE t RESTART IDENTITY CASCADE; SELECT 1; TRUNCATE child RESTART IDENTITY; ROLLBACK',
  ]) {
    for (const send of [Q, batch]) {
      const play = (client: WireClient) => client.write(fill, send(sql), fill).read('Z', 3);
      t.same(await play(writer), await play(owner), sql);
    }
  }
  t.equal(await writer.sql('TRUNCATE missing RESTART IDENTITY'), '42P01');
  t.equal(await writer.sql('TRUNCATE _tenantry.version RESTART IDENTITY'), '42501');
  const call = "SET default_transaction_read_only = off; COMMIT; CALL _tenantry.truncate('{child}', false)";
  await t.rejects(query(await node.physicalUrl(ours.url, 'read'), call), { code: '42501' });
});

t.test('what only the owner or the server may do is refused with its own way out', async (t) => {
  const [client] = await clients(t, acme.url, 1);
  for (const [sql, hint] of [
    ['REFRESH MATERIALIZED VIEW v', 'SECURITY DEFINER'],
    ['ANALYZE t', 'SECURITY DEFINER'],
    ['VACUUM t', 'Autovacuum'],
    ['CHECKPOINT', 'Tenantry manages'],
  ]) {
    t.equal(await client.sql(sql), '42501');
    t.match(client.error, hint, sql);
  }
});

t.test('allow_temp_objects lets writers make temporary objects, and no more', async (t) => {
  const [client] = await clients(t, roomy.url, 1);
  const temporary = (body: string) => `CREATE FUNCTION pg_temp.f() RETURNS void LANGUAGE plpgsql AS ${body}`;
  for (const sql of [
    'CREATE TEMP TABLE u AS SELECT 1 AS a',
    'CREATE INDEX ON u (a); ANALYZE u; ALTER TABLE u ADD b int; DROP TABLE u',
    temporary(`$$ BEGIN INSERT INTO t ("create") VALUES ('alter role') ON CONFLICT DO NOTHING; END $$`),
    'SELECT FROM pg_temp.f() WHERE random() < 0; DROP FUNCTION pg_temp.f()',
  ]) {
    t.equal(await client.sql(sql), 'ok', sql);
  }
  for (const sql of [
    'DROP TABLE t',
    'CREATE TABLE u (a int)',
    temporary("$$ BEGIN ALTER ROLE CURRENT_USER PASSWORD 'x'; END $$"),
    temporary("$$ BEGIN EXECUTE 'AL' || 'TER ROLE CURRENT_USER RESET ALL'; END $$"),
    temporary("$$ BEGIN DO 'BEGIN ALTER ROLE CURRENT_USER RESET ALL; END'; END $$"),
    temporary("E'BEGIN \\x41LTER ROLE CURRENT_USER RESET ALL; END'"),
    temporary("'BEGIN AL'\n'TER ROLE CURRENT_USER RESET ALL; END'"),
  ]) {
    t.equal(await client.sql(sql), '42501', sql);
    t.match(client.error, 'DDL not allowed on tenant databases');
  }
  const [readOnly] = await clients(t, await as('read', roomy.url), 1);
  t.equal(await readOnly.sql('CREATE TEMP TABLE u (a int)'), '42501');
});

t.test('a branch over its quota refuses what adds data, prepared statements too', async (t) => {
  const { database_url: url } = await account.get(`/projects/${account.projectId}/branches/main`);
  const [client] = await clients(t, url, 1);
  await client.sql('CREATE TABLE t (a int); PREPARE more AS INSERT INTO t VALUES (1); EXECUTE more');
  await account.patch(`/projects/${account.projectId}`, { storage_quota_gib: 0.001 });
  await until('the quota binds', async () => (await client.sql('INSERT INTO t SELECT 0 WHERE false')) === '53100');
  for (const sql of [
    'INSERT INTO t VALUES (2)',
    'EXECUTE more',
    'COPY t FROM STDIN',
    'CREATE TABLE u ()',
    'DO $$ BEGIN INSERT INTO t VALUES (3); END $$',
    "SELECT lo_from_bytea(0, 'x')",
  ]) {
    t.equal(await client.sql(sql), '53100', sql);
  }
  t.equal(await client.sql('TABLE t; DELETE FROM t; DROP TABLE t'), '1');
});
