import t from 'tap';
import { ParseError, parseSql } from '../../shared/engines/postgres/sql/parser.js';
import { redactSql } from '../../shared/engines/postgres/sql/redact.js';
import { MAX_FACTS, needOf, scanSql, TOO_LARGE } from '../../shared/engines/postgres/sql/scan.js';
import { splitStatements } from '../../shared/engines/postgres/sql/split.js';

const scan = (sql: string) => scanSql(Buffer.from(sql), 0, Buffer.byteLength(sql));
const first = (sql: string) => scan(sql).statements[0];

const NEEDS = {
  read: [
    "SELECT 'DROP TABLE t'",
    'SELECT "create", t.into, 1 AS into, delete FROM t',
    'SELECT $a$; DROP TABLE t; $b$ $a$',
    "SELECT E'\\'; DROP TABLE t; --'",
    "SELECT E'a'\n'\\'; DROP TABLE t; --'",
    '/* /* */ DROP TABLE t */ SELECT 1',
    'WITH update AS (SELECT 1), x (update) AS (VALUES (1)) TABLE update',
    'SELECT substring(a FOR key) FROM t',
    'EXPLAIN (ANALYZE) (SELECT 1)',
    'COPY (SELECT 1) TO STDOUT',
    'BEGIN; SET x.y = 1; SHOW x.y; LISTEN a; COMMIT',
    'SELEC 1',
    '',
  ],
  write: [
    'INSERT INTO t SELECT 1',
    'MERGE INTO t USING s ON true WHEN MATCHED THEN DELETE',
    'WITH a AS (SELECT 1) INSERT INTO t TABLE a',
    'WITH a AS (UPDATE "t" SET x = 1 RETURNING x) SELECT * FROM a',
    'COPY (DELETE FROM t RETURNING *) TO STDOUT',
    'COPY t FROM STDIN',
    'PREPARE p AS DELETE FROM t',
    'SELECT * FROM t FOR NO KEY UPDATE',
    "SELECT nextval('s')",
    'SELECT (0::oid).lo_create',
    'TRUNCATE t',
  ],
  temp: [
    'CREATE TEMP TABLE t (a int)',
    'CREATE OR REPLACE FUNCTION pg_temp.f() RETURNS int BEGIN ATOMIC SELECT 1; END',
    'DROP FUNCTION IF EXISTS pg_temp.f(int, int)',
    'SELECT 1 INTO TEMP t',
  ],
  ddl: [
    'SELECT 1; COMMIT; DROP TABLE t',
    '/* /* */ */ dRoP TABLE t',
    '-- x\rDROP TABLE t',
    "SELECT '\\'; DROP TABLE t; --'",
    "SELECT U&'\\'; DROP TABLE t; --'",
    'SELECT a$b$; DROP TABLE t; --$b$',
    'SELECT 1 INTO t',
    'SELECT 1 insert INTO t',
    'SELECT 1 AS as INTO t',
    'SELECT 1. INTO t',
    'SELECT a INTO temp FROM t',
    '((SELECT 1 INTO t))',
    'EXPLAIN ANALYZE CREATE TABLE t AS SELECT 1',
    'EXPLAIN (values) CREATE TABLE t AS SELECT 1',
    'PREPARE p AS SELECT 1 INTO t',
    'DROP TABLE pg_temp.a, t',
    'CREATE SCHEMA temp',
    'DO $$ BEGIN END $$',
    'GRANT SELECT ON t TO x',
    "COMMENT ON TABLE t IS ''",
    'ALTER DEFAULT PRIVILEGES GRANT ALL ON TABLES TO x',
    'CREATE USER MAPPING FOR x SERVER s',
  ],
  server: [
    "ALTER ROLE CURRENT_USER PASSWORD 'x'",
    "ALTER USER mapping PASSWORD 'x'",
    'CREATE DATABASE d',
    'GRANT a TO b',
    "COPY t TO PROGRAM 'true'",
    "PREPARE TRANSACTION 'x'",
    "SELECT pg_logical_emit_message(false, 'a', 'b')",
  ],
};

t.test('each statement needs what its kind needs', async (t) => {
  for (const [need, texts] of Object.entries(NEEDS)) for (const sql of texts) t.equal(needOf(scan(sql)), need, sql);
});

t.test('settings are found under every spelling', async (t) => {
  const changes = {
    'SET LOCAL "App".user TO \'Al\'': { name: 'app.user', local: true, value: 'al' },
    'SET local = 1': { name: 'local', local: false, value: '1' },
    'SET SESSION AUTHORIZATION DEFAULT': { name: 'session_authorization', local: false, reset: true },
    "SET SESSION TIME ZONE INTERVAL '1' HOUR": { name: 'timezone', local: false },
    "SET NAMES 'SJIS'": { name: 'client_encoding', local: false, value: 'sjis' },
    'SET ROLE x': { name: 'role', local: false, value: 'x' },
    'SET SESSION CHARACTERISTICS AS TRANSACTION READ WRITE': { name: 'default_transaction_read_only', local: false },
    'RESET TIME ZONE': { name: 'timezone', local: false, reset: true },
    'SELECT pg_catalog.set_config($2, f(a, b), true)': { name: 2, local: true },
    "SELECT U&\"set!005fconfig\" UESCAPE '!' ('A.b'::text, 'c', false)": { name: 'a.b', local: false, value: 'c' },
    "SELECT set_config('a' || b, 'c', true AND x)": { name: null, local: false },
    "SELECT set_config(name, 'c', false) FROM pg_settings WHERE name = 'a'": { name: 'a', local: false, value: 'c' },
    "SELECT set_config(name, 'c', false) FROM pg_settings WHERE name = 'a' OR true": { name: null, local: false },
    "WITH pg_settings AS (TABLE t) SELECT set_config(name, 'c', false) FROM pg_settings WHERE name = 'a'": {
      name: null,
      local: false,
    },
    "UPDATE pg_settings SET setting = '1'": { name: null, local: false },
  };
  for (const [sql, change] of Object.entries(changes)) t.strictSame(first(sql).settings, [change], sql);
  for (const sql of ['BEGIN READ WRITE', "SELECT query_to_xml('', true, true, '')"])
    t.ok(first(sql).liftsReadOnly, sql);
  t.notOk(first('SELECT read write').liftsReadOnly);
});

t.test('actions, names and offsets are reported', async (t) => {
  const actions = {
    'PREPARE "Q" (int) AS SELECT $1': { type: 'prepare', name: 'Q' },
    'PREPARE transaction AS SELECT 1': { type: 'prepare', name: 'transaction' },
    [`EXPLAIN EXECUTE ${'A'.repeat(70)}`]: { type: 'execute', name: 'a'.repeat(63) },
    'DEALLOCATE prepare': { type: 'deallocate', name: 'prepare' },
    'DEALLOCATE PREPARE ALL': { type: 'deallocate-all' },
    'DECLARE c CURSOR WITH HOLD FOR SELECT 1': { type: 'keep-state' },
    'DECLARE c CURSOR FOR WITH a AS (SELECT 1) TABLE a': undefined,
  };
  for (const [sql, action] of Object.entries(actions)) t.strictSame(first(sql).action, action, sql);
  const padded = Buffer.from("xx; SELECT s.F(1) FROM pg_class ;; SELECT 'now' yy'");
  t.same(scanSql(padded, 2, padded.length - 4), {
    statements: [
      { start: 2, end: 29, kind: 'SELECT', need: 'read' },
      { start: 33, end: 45, kind: 'SELECT', need: 'read' },
    ],
    calls: ['f'],
    catalogs: ['pg_class'],
    timeLiteral: true,
    keys: [],
  });
});

t.test('huge and deep texts end in a verdict', async (t) => {
  t.equal(needOf(scan(`SELECT ${'('.repeat(1e6)}1${')'.repeat(1e6)} INTO t`)), 'ddl');
  t.equal(needOf(scan(`${'EXPLAIN '.repeat(1e5)}DROP TABLE t`)), 'ddl');
  t.equal(needOf(scan(`SELECT $${'a'.repeat(1e5)}$ ${'$a'.repeat(1e6)}`)), 'read');
  t.match(scan('END;'.repeat(MAX_FACTS + 9)).statements.at(-1), { kind: TOO_LARGE, need: 'server' });
  for (const sql of [`SELECT ${'('.repeat(501)}1${')'.repeat(501)}`, `SELECT ${'1,'.repeat(30_000)}1`]) {
    await t.rejects(parseSql(sql), { sqlstate: '54000' });
  }
  await t.rejects(parseSql("SELECT 'é' FORM t"), new ParseError('42601', 'syntax error at or near "t"', 17));
});

t.test('a script splits as PostgreSQL splits it', async (t) => {
  const parts = [
    "SELECT 'é😀;'",
    'CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN true THEN 1 END; SELECT 1 end; END',
    'CREATE RULE r AS ON INSERT TO t DO (SELECT 1; SELECT 2)',
    'SELECT begin atomic',
    'END',
  ];
  const sql = ` -- one\n${parts.join(' ;; /* ; */ ')}; -- done`;
  t.same(
    splitStatements(sql).map(({ text, start, end }) => [text, sql.slice(start, end)]),
    parts.map((part) => [part, part]),
  );
});

t.test('SQL that may hold a secret is stored without its strings', async (t) => {
  const stored = (sql: string) => redactSql(Buffer.from(sql));
  t.equal(stored("SELECT 'plain'"), "SELECT 'plain'");
  t.equal(stored('ALTER ROLE x /* hunter2 */ PASSWORD $$hunter2$$'), "ALTER ROLE x PASSWORD '***'");
  t.equal(stored('ALTER ROLE x PASSWORD "hunter2"'), "ALTER ROLE x PASSWORD '***'");
  t.equal(stored("SELECT dblink('postgres://u:hunter2@h/d', 'x')"), "SELECT dblink('***', '***')");
  t.equal(stored(`SELECT crypt('${'hunter2'.repeat(1000)}')`), "SELECT crypt('***'…");
  t.notMatch(stored("ALTER ROLE x PASSWORD 'a\\'hunter2'"), 'hunter2');
});
