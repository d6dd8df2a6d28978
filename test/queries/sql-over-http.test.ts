import t from 'tap';
import { mint } from '../accounts/people.js';
import { connect, query } from '../support/postgres.js';
import { psql } from '../support/programs.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { backendsRunning } from './running.js';

const node = await startTenantry(t, {
  env: { TZ: 'Asia/Kathmandu', TENANTRY_MAX_RESULT_MB: '1', TENANTRY_FAN_OUT_CONCURRENCY: '2' },
});
const account = await node.signUp();
const plain = await account.workspace('plain', {
  mode: 'control',
  ddl: "CREATE TABLE note (id int PRIMARY KEY, doc jsonb); CREATE TYPE mood AS ENUM ('ok', 'so so'); CREATE DOMAIN doc AS jsonb",
});
await account.workspace('shop', { ddl: 'CREATE TABLE item (id serial PRIMARY KEY, label text)' });
const names = ['a', 'b', 'c', 'd', 'e'];
const tenants: any[] = [];
for (const name of names) tenants.push(await account.tenant(name, 'shop'));

const PLAIN = '/workspaces/plain/queries';
const run = (query: string, params?: unknown[], more = {}) => account.call('POST', PLAIN, { query, params, ...more });
const row = async (query: string, params?: unknown[]) => (await account.post(PLAIN, { query, params })).result.rows[0];
const notes = async () => (await query(plain.url, 'SELECT count(*)::int FROM note'))[0].count;

t.test('the encoding stays UTF-8', async (t) => {
  t.match((await run("SET NAMES 'LATIN1'; SELECT chr(233)")).body, { code: 'bad_request', error: 'always UTF-8' });
  t.same(await row("SET client_encoding = 'UTF8'; SELECT chr(233)"), { chr: 'é' });
});

t.test('values arrive with the digits that psql shows', async (t) => {
  const asStrings = [
    '9223372036854775807::bigint',
    '123456789012345678901234567890.10',
    "date '2024-02-29'",
    "timestamp '2024-01-01 00:00:00.123456'",
    "timestamptz '2024-01-01 00:00:00.000001+03'",
    "'infinity'::timestamp",
    "'NaN'::float8",
    "'-Infinity'::float4",
    "'NaN'::numeric",
    "interval '1 mon -2 days'",
    "'\\x00ff'::bytea",
    "'[0:1]={1,2}'::int[]",
    "E'\"\\\\\\t\\x01é😀'",
  ];
  const shown = await psql(plain.url, `SELECT ${asStrings}`);
  const { body } = await run(`SELECT ${asStrings}`, [], { row_mode: 'array' });
  t.strictSame(body.result.rows[0], shown.stdout.split('|'));
  t.same(
    body.result.columns.slice(0, 3).map(({ type }: any) => type),
    ['bigint', 'numeric', 'date'],
  );

  const { text } = await run(
    `SELECT '{"n": 12345678901234567890.50}'::jsonb AS a, 0.1::float8 + 0.2::float8 AS b, true AS c, null AS d`,
  );
  t.match(text, '{"a":{"n": 12345678901234567890.50},"b":0.30000000000000004,"c":true,"d":null}');
});

t.test('parameters make the round trip unchanged', async (t) => {
  const values = {
    'jsonb[]': [{ a: 'x"\\' }, [1, [2]], 'text', 3, null],
    jsonb: [1, { b: null }],
    doc: [{ a: 1 }],
    bytea: '\\x00ff5c',
    'bytea[]': ['\\x00', null],
    'text[]': ['a', null, 'NULL', '', '"', '\\', '{,}', ' '],
    'int[]': [
      [1, 2],
      [3, null],
    ],
    'bigint[]': ['9007199254740993'],
    'boolean[]': [],
    'mood[]': ['ok', 'so so'],
    text: "NULL ' \\",
    boolean: false,
    date: null,
  };
  for (const [type, value] of Object.entries(values)) {
    const { result } = await account.post(PLAIN, { query: `SELECT $1::${type} AS v`, params: [value] });
    t.strictSame(result.rows, [{ v: value }], type);
  }
  t.equal((await run("SELECT 'ok'::mood")).body.result.columns[0].type, 'mood');
  const big =
    '{"query": "SELECT $1::bigint AS a, $2::jsonb AS b, $3::numeric[] AS c", "params": [9007199254740993, {"n": 9007199254740993}, [1.10]]}';
  t.match(
    (await account.call('POST', PLAIN, big)).text,
    '{"a":"9007199254740993","b":{"n": 9007199254740993},"c":["1.10"]}',
  );
  for (const [type, value] of [
    ['text', '\ud800'],
    ['text', 'a\0'],
    ['bytea', Buffer.from('a')],
    ['int[]', [[[[[[[1]]]]]]]],
  ]) {
    t.equal((await run(`SELECT $1::${type}`, [value])).status, 400, `a ${type} that would be altered is refused`);
  }
});

t.test('no column is lost to its name', async (t) => {
  t.match((await run('SELECT 1 AS __proto__')).text, '{"__proto__":1}');
  const twice = 'INSERT INTO note VALUES (1) RETURNING id, id';
  t.match(await run(twice), { status: 400, body: { error: /row_mode/ } });
  t.equal(await notes(), 0, 'and the refused write is rolled back');
  t.same((await run(twice, [], { row_mode: 'array' })).body.result.rows, [[1, 1]]);
  t.equal((await run('DELETE FROM note')).body.row_count, 1);
});

t.test("PostgreSQL's errors keep their SQLSTATE, position and hint", async (t) => {
  t.match(await run("SELECT 'é', dok FROM note"), {
    status: 400,
    body: { sqlstate: '42703', position: 13, hint: /note\.doc/ },
  });
  t.match((await run('SELEC 1')).body, { sqlstate: '42601', position: 1 });
  t.match((await run('SELECT $1::int')).body, { http_status: 400, sqlstate: '08P01' });
  for (const copy of ['COPY note FROM STDIN', 'COPY note TO STDOUT']) t.match((await run(copy)).body.error, /COPY/);
  t.ok((await run("SELECT repeat('x', 5000000)::int")).text.length < 5000, 'a huge message is cut');
});

t.test('several statements run as one transaction, and the next request starts clean', async (t) => {
  t.match((await run('INSERT INTO note VALUES (1); SELECT 1/0')).body, { sqlstate: '22012' });
  t.match((await run('BEGIN; INSERT INTO note VALUES (1)')).body, { http_status: 400, error: /rolled back/ });
  t.equal(await notes(), 0);
  t.same(await row('BEGIN; SELECT 1 AS a; SELECT 2 AS b; COMMIT'), { b: 2 });
  for (const sql of [
    "SET work_mem = '9MB'",
    'BEGIN READ ONLY',
    'SELECT pg_advisory_lock(1)',
    'VACUUM note',
    '-- nothing',
  ]) {
    t.equal((await run(sql)).status, 200, sql);
  }
  t.same(await row("SELECT current_setting('work_mem') AS a, current_setting('transaction_read_only') AS b"), {
    a: '4MB',
    b: 'off',
  });
  await until(
    'the lock is released',
    async () => (await query(plain.url, 'SELECT pg_try_advisory_xact_lock(1) AS free'))[0].free,
  );
});

t.test('results are cut at the row and byte limits, and say so', async (t) => {
  await account.post('/workspaces/plain/settings', {
    max_rows_per_query: 3,
    limit_wire_rows: true,
    query_timeout_ms: 0,
  });
  const endless = 'SELECT generate_series(1, 1000000000000)';
  t.match((await run(endless)).body, { row_count: 3, truncated: true, truncated_by: 'rows', max_rows_limit: 3 });
  t.match((await run('SELECT generate_series(1, 3)')).body, { row_count: 3, truncated: false });
  t.match((await run('SELECT 1; SELECT generate_series(1, 9)')).body, { row_count: 3, truncated: true });
  t.match((await run('INSERT INTO note SELECT generate_series(1, 9) RETURNING id')).body, { truncated: true });
  t.equal(await notes(), 9, 'a write is not cut with its result');
  await run("CREATE FUNCTION put(int) RETURNS int LANGUAGE sql AS 'INSERT INTO note VALUES ($1) RETURNING id'");
  await run('CREATE VIEW putting AS SELECT put(n) FROM generate_series(19, 27) n');
  for (const call of ['SELECT put(n) FROM generate_series(10, 18) n', 'TABLE putting'])
    t.match((await run(call)).body, { row_count: 3, truncated: true });
  t.equal(await notes(), 27, 'nor are the writes of a function');
  const wide = "SELECT repeat('x', size) FROM unnest('{600000,20000000,1}'::int[]) size";
  t.match((await run(wide)).body, { row_count: 1, truncated: true, truncated_by: 'bytes' });
});

t.test('a write whose returned rows are cut says how many it changed', async (t) => {
  await account.post('/workspaces/plain/settings', { max_rows_per_query: 3 });
  await query(plain.url, 'CREATE TABLE many (n int)');
  const insert = 'INSERT INTO many SELECT generate_series(1, 10500) RETURNING n';
  const writes = [
    insert,
    `SELECT 1; ${insert}`,
    'UPDATE many SET n = -n RETURNING n',
    'WITH c AS (SELECT) DELETE FROM many returning *',
  ];
  const counts = [];
  for (const write of writes) {
    const { result, truncated } = (await run(write)).body;
    counts.push([truncated, result.row_count, result.rows_affected]);
  }
  t.same(
    counts,
    [10_500, 10_500, 21_000, 21_000].map((changed) => [true, 3, changed]),
  );
});

t.test('a caller who hangs up cancels the query, and the timeout binds', async (t) => {
  const caller = new AbortController();
  const body = JSON.stringify({ query: 'SELECT pg_sleep(600) AS abandoned' });
  const headers = { authorization: `Bearer ${account.apiKey}` };
  fetch(node.url + PLAIN, { method: 'POST', headers, body, signal: caller.signal }).catch(() => {});
  await until('it runs', async () => (await backendsRunning(node, 'abandoned')).length === 1);
  caller.abort();
  await until('it is cancelled', async () => (await backendsRunning(node, 'abandoned')).length === 0);
  await account.post('/workspaces/plain/settings', { query_timeout_ms: 200 });
  t.match((await run('SELECT pg_sleep(600)')).body, { http_status: 400, sqlstate: '57014' });
});

t.test("SQL runs under the caller's role and scope, and never as DDL on a tenant", async (t) => {
  const reader = (await mint(account, 'read', 'tenant', { scope_values: ['a'] })).api;
  const inA = (api: typeof reader, query: string) => api.call('POST', '/tenants/a/query', { blueprint: 'shop', query });
  t.match((await inA(account, "INSERT INTO item (label) VALUES ('of a')")).body, {
    tenant: 'a',
    result: { row_count: 1 },
  });
  t.same((await inA(reader, 'SELECT label FROM item')).body.result.rows, [{ label: 'of a' }]);
  for (const sql of [
    'COMMIT; INSERT INTO item DEFAULT VALUES',
    'WITH d AS (DELETE FROM item) SELECT',
    "SELECT nextval('item_id_seq')",
  ]) {
    t.match((await inA(reader, sql)).body, { code: 'permission_denied', sqlstate: '42501' }, sql);
  }
  t.match((await inA(account, 'DELETE FROM item; DROP TABLE item')).body, {
    http_status: 400,
    error: /^DDL not allowed/,
  });
  t.equal((await inA(reader, 'TABLE item')).body.result.row_count, 1);
  t.equal(
    (await reader.call('POST', '/tenants/b/query', { blueprint: 'shop', query: 'SELECT' })).body.code,
    'scope_denied',
  );
  t.equal((await account.call('POST', '/tenants/a/query', { blueprint: 'other', query: 'SELECT' })).status, 404);
  t.match(await account.post('/workspaces/shop/queries', { query: 'CREATE TABLE more ()' }), {
    blueprint: 'shop',
    version: '1.1',
    undeployed_changes: 1,
  });
});

t.test('a query across tenants reports each one', async (t) => {
  const across = (query: string, api = account.as(account.apiKey)) =>
    api.call('POST', '/admin/query', { blueprint: 'shop', query, all_tenants: true });
  await account.post('/tenants/e/suspend');
  t.equal((await account.call('POST', '/tenants/e/query', { blueprint: 'shop', query: 'SELECT' })).status, 409);
  const { body } = await across('SELECT (1 / count(*))::int AS n FROM item');
  t.match(body, { count: 5, failed: 4 });
  t.match(body.results, [
    { tenant: 'a', result: { rows: [{ n: 1 }] } },
    { tenant: 'b', sqlstate: '22012' },
    {},
    {},
    { tenant: 'e', error: /suspended/ },
  ]);
  await account.post('/tenants/e/resume');

  const scoped = (await mint(account, 'admin', 'tenant', { scope_values: ['b', 'c'] })).api;
  t.same(
    (await across('SELECT', scoped)).body.results.map(({ tenant }: any) => tenant),
    ['b', 'c'],
  );
  t.equal((await across('SELECT', (await mint(account, 'write', 'project')).api)).body.code, 'role_required');
  t.equal((await across('DROP TABLE item')).status, 400);
  t.equal((await account.call('POST', '/admin/query', { blueprint: 'shop', query: 'SELECT' })).status, 400);
  t.match(await account.post('/admin/query', { blueprint: 'shop', tenant_id: 'a', query: 'TABLE item' }), {
    tenant: 'a',
    result: { row_count: 1 },
  });

  const large = await across("SELECT repeat('x', 400000)");
  t.match(large.body, { count: 5, failed: 0, truncated: true });
  t.ok(large.text.length < 1024 * 1024, 'the reply is bounded as a whole');

  const holders = await Promise.all(tenants.map(({ directUrl }) => connect(directUrl)));
  for (const holder of holders) await holder.query('SELECT pg_advisory_lock(7)');
  const blocked = [1, 2].map(() => across('SELECT pg_advisory_xact_lock(7) AS fanned'));
  await until('the first tenants wait', async () => (await backendsRunning(node, 'fanned')).length >= 2);
  for (const { url } of tenants) await query(url, 'SELECT 1');
  t.equal(
    (await backendsRunning(node, 'fanned')).length,
    2,
    "fan-outs share one bound, while tenants' own queries run",
  );
  await Promise.all(holders.map((holder) => holder.end()));
  for (const reply of await Promise.all(blocked)) t.match(reply.body, { count: 5, failed: 0 });
});
