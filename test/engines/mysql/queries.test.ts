import t from 'tap';
import { mint } from '../../accounts/people.js';
import { run as runProgram, TENANTRY } from '../../support/programs.js';
import { until } from '../../support/wait.js';
import { physicalUrl, query, startNode } from './support.js';

const node = await startNode(t, { env: { TZ: 'Asia/Kathmandu', TENANTRY_MAX_RESULT_MB: '1' } });
const account = await node.signUp();
const plain = await account.post('/workspaces', { name: 'plain', database: 'mysql', mode: 'control' });
const direct = await physicalUrl(node, plain.connection_string);

const PLAIN = '/workspaces/plain/queries';
const run = (query: string, params?: unknown[], more = {}) => account.call('POST', PLAIN, { query, params, ...more });
const rows = async (query: string, params?: unknown[]) => (await account.post(PLAIN, { query, params })).result.rows;
const notes = async () => (await query(direct, 'SELECT count(*) AS n FROM note'))[0].n;
const inTenant = (id: string, query: string, api = account.as(account.apiKey)) =>
  api.call('POST', `/tenants/${id}/query`, { blueprint: 'shop', query });
const series = (count: number) =>
  `WITH RECURSIVE s (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM s WHERE n < ${count}) SELECT n FROM s`;
await rows('CREATE TABLE note (id int AUTO_INCREMENT PRIMARY KEY, body text)');

t.test('values make the round trip unchanged, in rows of text and of binary', async (t) => {
  const values: [type: string, value: unknown, name?: string][] = [
    ['bigint unsigned', '18446744073709551615'],
    ['bigint', '-9223372036854775808'],
    ['int unsigned', 4294967295],
    ['int(6) zerofill', 42, 'int unsigned'],
    ['mediumint', -8388608],
    ['smallint', -1],
    ['tinyint', -128],
    ['decimal(65,30)', '12345678901234567890123456789012345.123456789012345678901234567890', 'decimal'],
    ['double', 0.30000000000000004],
    ['double', -1.7976931348623157e308],
    ['float', 0.1],
    ['bit(9)', 257, 'bit'],
    ['bit(64)', '18446744073709551615', 'bit'],
    ['date', '2024-02-29'],
    ['datetime(6)', '2024-01-01 00:00:00.000001', 'datetime'],
    ['datetime(3)', '2024-01-01 00:00:00.000', 'datetime'],
    ['datetime', '2024-01-01 00:00:00'],
    ['timestamp(6)', '2038-01-19 03:14:07.999999', 'timestamp'],
    ['time(2)', '-838:59:58.01', 'time'],
    ['year', 2155],
    ['varbinary(9)', '\\x00ff5c27', 'varbinary'],
    ['blob', '\\x'],
    ['point', '\\x000000000101000000000000000000f03f0000000000000040', 'geometry'],
    ['text', `NULL ' " \\ \\x00 ? \0 é😀`],
    ['varchar(9) COLLATE utf8mb4_bin', '', 'varchar'],
    ['char(2) CHARSET latin1', 'é', 'char'],
    ["enum('a', '1')", '1', 'enum'],
    ["set('a', 'b')", 'a,b', 'set'],
    ['json', { a: [1, null, 'x"\\'] }],
    ['json', true],
    ['json', 1.5],
    ['date', null],
  ];
  await rows(`CREATE TABLE every (${values.map(([type], n) => `c${n} ${type}`)})`);
  const params = values.map(([, value]) => value);
  await rows(`INSERT INTO every VALUES (${params.map(() => '?')})`, params);
  for (const [sql, given] of [['SELECT * FROM every'], ['SELECT * FROM every LIMIT ?', [1]]] as any) {
    const { result } = (await run(sql, given, { row_mode: 'array' })).body;
    t.strictSame(result.rows, [params], sql);
    t.same(
      result.columns.map(({ type }: any) => type),
      values.map(([type, , name]) => name ?? type),
    );
  }
  const matching = (value: string) => rows('SELECT c5 FROM every WHERE c0 = ? AND c20 = ?', [value, '\\x00ff5c27']);
  t.same([await matching('18446744073709551615'), await matching('18446744073709551614')], [[{ c5: -1 }], []]);
  const big = `{"query": "SELECT CAST(? AS UNSIGNED) AS a, CAST(? AS JSON) AS b, CAST(? AS DECIMAL(30,2)) AS c, ? + 0 AS d",
    "params": [18446744073709551615, {"n": 9007199254740993}, 12345678901234567890123.10, true]}`;
  t.match(
    (await account.call('POST', PLAIN, big)).text,
    '{"a":"18446744073709551615","b":{"n": 9007199254740993},"c":"12345678901234567890123.10","d":"1"}',
  );
});

t.test('beside JSON a parameter keeps its type', async (t) => {
  await rows('CREATE TABLE meta (m json)');
  await rows('INSERT INTO meta VALUES (?)', [{ a: 5, text: '5', paid: true, list: [5] }]);
  const holds: [string, unknown[]][] = [
    ["m->'$.a' = ? AND m->'$.text' = ?", [5, '5']],
    ["m->'$.a' <> ? AND m->'$.text' <> ?", ['5', 5]],
    ["m->'$.a' > ? AND m->'$.a' < ?", [4.5, 10]],
    ["m->'$.a' BETWEEN ? AND ?", [2, 10]],
    ["m->'$.a' IN (?, ?)", [7, 5]],
    ["m->'$.paid' = ? AND m->'$.list'=?", [true, [5]]],
    ["'é?' <> ? AND ? MEMBER OF (m->'$.list')", ['', 5]],
  ];
  for (const [condition, params] of holds)
    t.same(await rows(`SELECT 'yes' AS it FROM meta WHERE ${condition}`, params), [{ it: 'yes' }], condition);
  const changes = { n: 5, no: false, text: 'false', inner: { b: [] }, none: null };
  const paths = Object.keys(changes).map((name) => `'$.${name}', ?`);
  await rows(`UPDATE meta SET m = JSON_SET('{}', ${paths})`, Object.values(changes));
  t.strictSame(await rows('SELECT m FROM meta'), [{ m: changes }]);
});

t.test('a parameter is never SQL, and one that would be altered is refused', async (t) => {
  const sly = "'; DROP TABLE note; -- \\";
  t.same(await rows("SELECT ? AS a, '?' AS b /* ? */", [sly]), [{ a: sly, b: '?' }]);
  const refused: [string, unknown[], RegExp][] = [
    ['SELECT ?', ['\ud800'], /surrogate/],
    ['SELECT ?, ?', [1], /has 2 of \?, but 1/],
    ['SELECT ?; SELECT 2', [1], /exactly one statement/],
    ['SELECT 1 FROM every WHERE c20 = ?', [Buffer.from('a')], /hex string/],
    ['SELECT 1 FROM every WHERE c20 = ?', ['\\x0g'], /two hex digits/],
    ['SELECT 1 FROM note WHERE id IN (?)', [[1, 2]], /its own \?/],
    ['SET NAMES latin1; SELECT 1', [], /always UTF-8/],
    ['SELECT $1', [1], /are \?, not \$1/],
    ['SELECT ?', [], /1 of \?, but none/],
    ['SET @a = 1, @@character_set_results = NULL', [], /always UTF-8/],
    ["LOAD DATA LOCAL INFILE 'x' INTO TABLE note", [], /local/i],
  ];
  for (const [sql, params, error] of refused) t.match(await run(sql, params), { status: 400, body: { error } }, sql);
  t.same(await rows("SET NAMES utf8mb4; SELECT 'é' AS e"), [{ e: 'é' }]);
});

t.test('a write says what it did, and an error has its number and name', async (t) => {
  t.has((await run('INSERT INTO note (body) VALUES (?), (?)', ['a', 'b'])).body, {
    row_count: 2,
    result: { rows: [], rows_affected: 2, insert_id: '1' },
  });
  t.equal(
    (await run('UPDATE note SET body = body')).body.result.rows_affected,
    2,
    'rows that matched, as on PostgreSQL',
  );
  t.equal((await run('DELETE FROM note')).body.row_count, 2);
  t.match((await run('SELECT * FROM nope WHERE 1 = ?', [1])).body, {
    http_status: 400,
    errno: 1146,
    sqlstate: '42S02',
    error_name: 'ER_NO_SUCH_TABLE',
  });
  t.match((await run('SELECT 1 AS __proto__')).text, '{"__proto__":"1"}');
  t.match(await run('INSERT INTO note VALUES (); SELECT id, id FROM note'), {
    status: 400,
    body: { error: /row_mode/ },
  });
  t.equal(await notes(), 0, 'and the refused write is rolled back');
});

t.test('several statements run as one transaction, and the next request starts clean', async (t) => {
  t.match((await run('INSERT INTO note VALUES (); SELECT nope')).body, { errno: 1054 });
  t.match((await run('BEGIN; INSERT INTO note VALUES ()')).body, { http_status: 400, error: /rolled back/ });
  t.equal(await notes(), 0);
  t.same(await rows("BEGIN; SELECT 1 AS a; SELECT 'b' AS b; COMMIT"), [{ b: 'b' }]);
  await rows(`DELIMITER //
    CREATE PROCEDURE twice(n int) BEGIN SELECT 'first'; INSERT INTO note VALUES (); SELECT n; END //
    DELIMITER ;
    CALL twice(1)`);
  t.same([await rows('CALL twice(?)', [7]), await notes()], [[{ n: 7 }], 2]);
  for (const sql of ["SET @a = 1, time_zone = '+03:00'", "DO GET_LOCK('x', 0)", 'TRUNCATE note', '-- nothing']) {
    t.equal((await run(sql)).status, 200, sql);
  }
  t.same(await rows("SELECT @a AS a, @@time_zone AS b, GET_LOCK('x', 20) AS c"), [{ a: null, b: '+00:00', c: '1' }]);
});

t.test('results are cut at the row and byte limits, and say so', async (t) => {
  await account.post('/workspaces/plain/settings', {
    max_rows_per_query: 3,
    query_timeout_ms: 0,
  });
  const endless = 'SELECT a.c5 FROM every a, note b, note c, note d, note e, note f';
  t.equal((await run(`INSERT INTO note (body) ${series(900)}`)).body.row_count, 900, 'a write is not cut');
  t.match((await run(endless)).body, { row_count: 3, truncated: true, truncated_by: 'rows', max_rows_limit: 3 });
  t.match((await run('SELECT id FROM note LIMIT ?', [800])).body, { row_count: 3, truncated: true });
  t.match((await run(series(3))).body, { row_count: 3, truncated: false });
  const wide = `SELECT repeat('x', elt(n, 600000, 40000000, 1)) FROM (${series(3)}) s`;
  t.match((await run(wide)).body, { row_count: 1, truncated: true, truncated_by: 'bytes' });
  t.match((await run("SELECT CAST(repeat('x', 600000) AS BINARY)")).body, { row_count: 0, truncated_by: 'bytes' });
});

t.test('a caller who hangs up cancels the query, and the timeout binds', async (t) => {
  const slow = 'SELECT count(*) AS abandoned FROM note a, note b, note c, note d WHERE a.id + b.id + c.id = d.id';
  const running = async () =>
    (await query(direct, "SELECT 1 FROM information_schema.PROCESSLIST WHERE INFO LIKE 'SELECT count(*) AS aban%'"))
      .length;
  const caller = new AbortController();
  const [body, headers] = [JSON.stringify({ query: slow }), { authorization: `Bearer ${account.apiKey}` }];
  fetch(node.url + PLAIN, { method: 'POST', headers, body, signal: caller.signal }).catch(() => {});
  await until('it runs', async () => (await running()) === 1);
  caller.abort();
  await until('it is cancelled', async () => (await running()) === 0);
  await account.post('/workspaces/plain/settings', { query_timeout_ms: 200 });
  t.match((await run(slow)).body, { http_status: 400, errno: 3024 });
  await account.post('/workspaces/plain/settings', { query_timeout_ms: 30_000 });
});

t.test("SQL runs under the caller's role, is captured in a workspace, and is never DDL on a tenant", async (t) => {
  await account.post('/workspaces', { name: 'shop', database: 'mysql', mode: 'tenant' });
  const ddl = 'CREATE TABLE item (id int AUTO_INCREMENT PRIMARY KEY, label text)';
  t.match(await account.post('/workspaces/shop/queries', { query: ddl }), { blueprint: 'shop', undeployed_changes: 1 });
  for (const id of ['a', 'b']) await account.tenant(id, 'shop');
  const reader = (await mint(account, 'read', 'tenant', { scope_values: ['a'] })).api;
  t.match((await inTenant('a', "INSERT INTO item (label) VALUES ('private')")).body, { result: { row_count: 1 } });
  t.match((await inTenant('a', 'DELETE FROM item', reader)).body, { code: 'permission_denied', errno: 1142 });
  t.match((await inTenant('a', 'SELECT * FROM shop__b.item')).body, { code: 'permission_denied' });
  t.match((await inTenant('a', 'DELETE FROM item; DROP TABLE item')).body, {
    http_status: 400,
    reason: 'ddl_on_tenant',
  });
  t.same((await inTenant('a', 'SELECT label FROM item', reader)).body.result.rows, [{ label: 'private' }]);

  const across = (query: string) =>
    account.call('POST', '/admin/query', { blueprint: 'shop', query, all_tenants: true });
  t.match((await across('SELECT (SELECT 1 FROM item UNION ALL SELECT 2) AS n')).body, {
    failed: 1,
    results: [
      { tenant: 'a', errno: 1242, error_name: 'ER_SUBQUERY_NO_1_ROW' },
      { tenant: 'b', result: { rows: [{ n: '2' }] } },
    ],
  });
  t.match((await across('DROP TABLE item')).body, { http_status: 400, reason: 'ddl_on_tenant' });

  await account.post('/tenants/b/query', {
    blueprint: 'shop',
    query: 'UPDATE item SET label = ?',
    params: ['hunter2'],
  });
  await inTenant('b', "SET PASSWORD = 'hunter2'");
  const logs = await until('the failure is logged', async () => {
    const { logs } = await account.get('/tenants/b/logs?source=api');
    return logs.some(({ query }: any) => query.startsWith('SET PASSWORD')) && logs;
  });
  t.match(JSON.stringify(logs), 'UPDATE item SET label = ?');
  t.match(logs[0], { success: false, error_name: /^ER_\w+_DENIED_ERROR$/ });
  t.notMatch(JSON.stringify(logs), 'hunter2');
});

t.test('over quota a routine that writes is refused, and one that reads or deletes runs', async (t) => {
  const { connection_string: url } = await account.post('/workspaces', {
    name: 'full',
    database: 'mysql',
    mode: 'control',
  });
  await query(
    url,
    `CREATE TABLE page (id int AUTO_INCREMENT PRIMARY KEY, body text);
    CREATE FUNCTION \`Füge\`() RETURNS int SQL SECURITY DEFINER BEGIN INSERT page (body) VALUES (''); RETURN 1; END;
    CREATE PROCEDURE jot() DO füge();
    CREATE PROCEDURE forget() DELETE FROM page WHERE id = 1;
    CREATE FUNCTION oldest() RETURNS int RETURN (SELECT min(id) FROM page);
    INSERT INTO page (body) WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 900)
      SELECT repeat('a', 3000) FROM n;
    ANALYZE TABLE page`,
  );
  await account.post('/workspaces/full/settings', { max_storage_mb: 1 });
  await node.catalog('UPDATE databases SET measured_at = NULL');
  const send = (query: string, params?: unknown[]) =>
    account.call('POST', '/workspaces/full/queries', { query, params });
  await until('it is over', async () => (await send("UPDATE page SET body = '' WHERE id = 0")).body.errno === 1114);
  for (const call of ['CALL jot', 'call full_workspace.`JOT` ()', 'SELECT FÜGE()', 'SET @a = `füge`()'])
    await t.rejects(query(url, call), { errno: 1114, message: /\(\), which writes, is refused/ } as any, call);
  t.match((await send('SELECT füge() + ?', [1])).body, { errno: 1114 });
  t.same(await query(url, 'CALL forget(); DROP PROCEDURE jot; SELECT oldest() AS id, count(*) AS n FROM page'), [
    { id: 2, n: 899 },
  ]);
});

t.test("rows count towards the cap although InnoDB's statistics have not followed", async (t) => {
  const { url } = await account.tenant('c', 'shop');
  const direct = await physicalUrl(node, url);
  await query(direct, 'ALTER TABLE item STATS_AUTO_RECALC = 0');
  await account.patch('/tenants/c', { settings: { max_storage_mb: 1 } });
  await query(direct, `INSERT INTO item (label) SELECT repeat('a', 60000) FROM (${series(40)}) few`);
  const refusal = await until(
    'it is refused',
    async () => (await inTenant('c', 'UPDATE item SET id = 0 WHERE false')).body.error,
  );
  t.match(refusal, /over its storage quota of 1 MB/);
});

t.test("the Data API names the tenant's query route", async (t) => {
  const scopes = ['query:read', 'data:export'];
  const { token } = await account.post(`/projects/${account.projectId}/data-api/tokens`, {
    name: 'web',
    scopes,
    tenants: ['a'],
  });
  const call = async (route: string, tenant: string) => {
    const headers = { authorization: `Bearer ${token}`, 'x-tenant': tenant, 'x-blueprint': 'shop' };
    const body = JSON.stringify({ query: "SELECT `label` FROM item WHERE label = 'x'", format: 'csv' });
    const reply = await fetch(`${node.url}/v1/${route}`, { method: 'POST', headers, body });
    return `${reply.status} ${await reply.text()}`;
  };
  for (const route of ['query', 'export']) t.match(await call(route, 'a'), /^400 .*MySQL.*POST \/tenants\/a\/query/);
  t.match(await call('query', 'b'), /^403 (?!.*MySQL)/);
});

t.test('the command prints results and errors', async (t) => {
  const env = { TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey };
  const command = (...args: string[]) => runProgram(process.execPath, [TENANTRY, 'query', ...args], { env });
  const shown = await command(
    '--tenant',
    'a',
    'SELECT label, 18446744073709551615 AS n FROM item WHERE id = ?',
    '--param',
    '1',
  );
  t.match(shown, { code: 0, stdout: /private.*18446744073709551615/ });
  t.match(await command('--tenant', 'a', 'SELECT nope'), { code: 1, stderr: /Unknown column 'nope'/ });
});
