import { once } from 'node:events';
import { Agent, request } from 'node:http';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { mint } from '../accounts/people.js';
import { backendsRunning } from '../queries/running.js';
import { REAL_PID } from '../support/backends.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { mintToken } from './tokens.js';

const node = await startTenantry(t, { env: { TENANTRY_MAX_RESULT_MB: '1' } });
const account = await node.signUp();
const TOKENS = `/projects/${account.projectId}/data-api/tokens`;
await account.workspace('shop', { ddl: 'CREATE TABLE item (id int)' });
for (const name of ['acme', 'globex']) await account.tenant(name, 'shop');
const admin = await mintToken(account, ['query:admin']);
await until('main serves', async () => (await admin.query('SELECT')).status === 200);
await admin.api.post('/v1/query', { query: "CREATE TABLE note (id serial PRIMARY KEY, body varchar(20) DEFAULT 'x')" });
await admin.api.post('/v1/query', { query: "CREATE TYPE mood AS ENUM ('ok')" });
const reader = await mintToken(account, ['query:read']);
const writer = await mintToken(account, ['query:write'], { rate_limit: { rows_per_query: 3 } });
const exporter = await mintToken(account, ['data:export'], { allow_literals: true });

const notes = async () => (await reader.query('SELECT count(*)::int FROM note')).body.rows[0].count;
const inTenant = (tenant: string) => ({ 'x-tenant': tenant, 'x-blueprint': 'shop' });
const verdict = ({ status, body }: any) => `${status} ${body.error ?? 'ok'}`;
const download = (token: string, body: object, signal?: AbortSignal) =>
  fetch(`${node.url}/v1/export`, {
    method: 'POST',
    headers: { authorization: `Bearer ${token}` },
    body: JSON.stringify(body),
    signal,
  });

t.test('a token is shown once, and ends when revoked or expired', async (t) => {
  const { token, token_id, query } = await mintToken(account, ['query:read']);
  t.match(token, /^dtk_v4\.public\./);
  const reply = await query('SELECT $1::int AS n', [7]);
  t.match(reply.body, {
    rows: [{ n: 7 }],
    columns: [{ name: 'n', type: 'integer' }],
    row_count: 1,
    duration_ms: Number,
  });
  t.equal(reply.body.request_id, reply.headers.get('x-request-id'));
  const listed = await until('its use is noted', async () =>
    (await account.get(TOKENS)).tokens.find((each: any) => each.token_id === token_id && each.last_used_at),
  );
  t.match(listed, { status: 'active', token: /^dtk_\*+.{4}$/, branches: ['main'], tenants: [], created_by: /^key:/ });
  t.notMatch(JSON.stringify(await node.catalog('TABLE data_tokens')), token.slice(20, -10));

  t.equal((await account.as(token).call('GET', '/tenants')).status, 401, 'it is no API key');
  for (const other of [undefined, account.apiKey, `${token.slice(0, 30)}AA${token.slice(32)}`]) {
    t.equal(verdict(await account.as(other).call('POST', '/v1/query', '{')), '401 unauthorized');
  }
  t.equal((await (await node.signUp()).call('DELETE', `${TOKENS}/${token_id}`)).status, 404);
  await account.delete(`${TOKENS}/${token_id}`);
  t.equal(verdict(await query('SELECT')), '401 unauthorized');

  const brief = await mintToken(account, ['query:read'], { expires_at: new Date(Date.now() + 2000) });
  await until('it expires', async () => (await brief.query('SELECT')).status === 401);
  t.same(
    (await account.get(TOKENS)).tokens.slice(0, 2).map(({ status }: any) => status),
    ['expired', 'revoked'],
  );
});

t.test('nobody mints a token beyond their own rights', async (t) => {
  const body = { name: 'x', scopes: ['query:read'] };
  t.equal((await (await mint(account, 'write', 'project')).api.call('POST', TOKENS, body)).body.code, 'role_required');
  const scoped = await mint(account, 'admin', 'tenant', { scope_values: ['acme'] });
  t.equal((await scoped.api.call('POST', TOKENS, { ...body, tenants: ['*'] })).body.code, 'scope_denied');
  const expires_at = new Date(Date.now() + 3_600_000).toISOString();
  const mortal = (await mint(account, 'admin', 'project', { expires_at })).api;
  t.equal((await mortal.post(TOKENS, body)).expires_at, expires_at);
  t.equal((await mortal.call('POST', TOKENS, { ...body, expires_at: '2999-01-01T00:00:00Z' })).status, 403);
  for (const bad of [
    { scopes: [] },
    { scopes: ['all'] },
    { tenants: ['nobody'] },
    { branches: [] },
    { rate_limit: { timeout_ms: 0 } },
  ]) {
    t.equal((await account.call('POST', TOKENS, { ...body, ...bad })).status, 400, JSON.stringify(bad));
  }
});

t.test('scopes decide what runs', async (t) => {
  for (const sql of [
    'COMMIT; INSERT INTO note DEFAULT VALUES',
    'WITH w AS (INSERT INTO note DEFAULT VALUES) SELECT',
    'SELECT nextval($1)',
  ]) {
    t.equal(verdict(await reader.query(sql, sql.includes('$1') ? ['note_id_seq'] : [])), '403 forbidden', sql);
  }
  const lifted = { queries: ['SET TRANSACTION READ WRITE', 'SELECT'] };
  t.equal(verdict(await reader.api.call('POST', '/v1/query', lifted)), '403 forbidden');
  t.equal(verdict(await writer.query('DROP TABLE note')), '403 forbidden');
  t.equal(verdict(await exporter.query('SELECT')), '403 forbidden');
  t.equal(verdict(await admin.api.call('POST', '/v1/export', { query: 'SELECT' })), '403 forbidden');
  t.equal(
    verdict(await exporter.api.call('POST', '/v1/export', { query: 'DELETE FROM note RETURNING *' })),
    '403 forbidden',
  );
  t.equal(verdict(await writer.query('SELECT; SELECT')), '400 bad_request');
  t.equal(await notes(), 0);
});

t.test("a tenant's token reaches that tenant alone, and not its namesake", async (t) => {
  const { query } = await mintToken(account, ['query:admin'], { tenants: ['acme'] });
  t.equal(verdict(await query('INSERT INTO item VALUES ($1)', [1], inTenant('acme'))), '200 ok');
  const [other, unknown] = [
    await query('SELECT', [], inTenant('globex')),
    await query('SELECT', [], inTenant('nobody')),
  ];
  t.equal(verdict(other), '403 forbidden');
  t.equal(other.body.message, unknown.body.message);
  t.match((await query('SELECT')).body, { error: 'forbidden', allowed_branches: [] });
  t.match((await reader.query('SELECT', [], inTenant('acme'))).body, {
    error: 'forbidden',
    allowed_branches: ['main'],
  });
  t.equal(verdict(await query('SELECT', [], { 'x-tenant': 'acme' })), '400 bad_request');
  t.match((await query('DROP TABLE item', [], inTenant('acme'))).body, {
    error: 'query_failed',
    message: /^DDL not allowed/,
  });

  const every = await mintToken(account, ['query:read'], { tenants: ['*'], branches: ['*'] });
  t.equal(verdict(await every.query('SELECT', [], { 'x-branch': 'shop__acme' })), '403 forbidden');
  await account.post('/tenants/acme/suspend');
  t.equal(verdict(await query('SELECT', [], inTenant('acme'))), '409 conflict');
  await account.delete('/tenants/acme?hard=true');
  await account.tenant('acme', 'shop');
  t.equal(verdict(await query('SELECT', [], inTenant('acme'))), '403 forbidden');
  t.same((await every.query('TABLE item', [], inTenant('acme'))).body.rows, []);
});

t.test('values must be parameters', async (t) => {
  const allowed = [
    'SELECT id, body FROM note GROUP BY 1, ROLLUP (2) ORDER BY 2 DESC LIMIT 10 OFFSET (2 - 1) * 5',
    '(SELECT DISTINCT ON (1) id FROM note LIMIT 1) UNION (SELECT id FROM note ORDER BY 1) FETCH FIRST 2 ROWS ONLY',
    'SELECT id::numeric(10, 2), id::float(3), body::char, null::interval second(3), null::int[3] FROM note',
    'SELECT true, null, extract(year FROM now()), substring(body FOR id), id AS "5" /* 5 \'x\' */ FROM note',
    'SELECT * FROM json_to_record(null) AS r (a varchar(5))',
  ];
  for (const query of allowed) {
    t.equal(verdict(await writer.api.call('POST', '/v1/query', { query, row_mode: 'array' })), '200 ok', query);
  }
  const refused = [
    'SELECT 1',
    "SELECT 'é'",
    'SELECT $$a$$',
    "SELECT date '2024-01-01'",
    "SELECT b'1'",
    'SELECT -1.5',
    'SELECT * FROM note ORDER BY id + 1',
    'SELECT * FROM note LIMIT (SELECT id FROM note WHERE id = 1)',
    'SELECT sum(id ORDER BY 1) FROM note',
    'UPDATE note SET id = 1',
    "NOTIFY a, 'b'",
  ];
  for (const sql of refused) t.match((await writer.query(sql)).body, { error: 'bad_request', message: /params/ }, sql);
  t.match((await writer.query('SELEC 1')).body, { error: 'query_failed', sqlstate: '42601', position: 1 });
  t.equal(
    verdict(await (await mintToken(account, ['query:read'], { allow_literals: true })).query("SELECT 'a' AS a, 1")),
    '200 ok',
  );
});

t.test('a reply has the envelope, and every refusal names the branches in reach', async (t) => {
  t.has((await reader.query('SELECT true')).body, { success: true, http_status: 200, code: 'ok' });
  const byDatabase = await reader.query('TABLE pg_authid');
  t.has(byDatabase.body, { error: 'forbidden', sqlstate: '42501', allowed_branches: ['main'] });
});

t.test('requests share backends and sessions, but never state', async (t) => {
  const pids = new Set();
  // The DDL of earlier tests has backends of `main` replaced.
  const { query } = await mintToken(account, ['query:read'], { tenants: ['globex'] });
  for (let n = 0; n < 20; n++) pids.add((await query(REAL_PID, [], inTenant('globex'))).body.rows[0].pid);
  // The pool checks the server once a second, and may open a backend meanwhile.
  t.ok(pids.size <= 10, `20 requests used ${pids.size} backends`);

  const setting = async () =>
    (await writer.query('SELECT current_setting($1, true) AS v', ['app.user'])).body.rows[0].v;
  const seen = await Promise.all(
    Array.from({ length: 10 }, async () => {
      await writer.query('SELECT true');
      await writer.query('SELECT set_config($1, $2, false)', ['app.user', 'ada']);
      return setting();
    }),
  );
  t.same(seen.filter(Boolean), []);
});

t.test('a batch is one transaction', async (t) => {
  const misplaced = await writer.api.call('POST', '/v1/query', { queries: ['SELECT true'], params: [1] });
  t.match(misplaced.body, { error: 'bad_request', message: /inside each/ });
  const batch = (...queries: unknown[]) => writer.api.call('POST', '/v1/query', { queries });
  const insert = (id: number) => ({ query: 'INSERT INTO note (id) VALUES ($1)', params: [id] });
  t.match((await batch(insert(-1), insert(-1))).body, { error: 'query_failed', sqlstate: '23505', query_index: 1 });
  t.equal(verdict(await batch(insert(-1), 'COMMIT', insert(-1))), '400 bad_request');
  t.equal(await notes(), 0);
  t.match((await batch(insert(-1), 'DELETE FROM note RETURNING id')).body.results, [
    { row_count: 1 },
    { rows: [{ id: -1 }] },
  ]);
});

t.test("a token's limits bind, and a write that meets one is rolled back", async (t) => {
  const insert = 'INSERT INTO note (id) SELECT generate_series($1::int, $2) RETURNING id';
  t.match((await writer.query(insert, [1, 9])).body, { error: 'row_limit_exceeded', row_limit: 3, row_count: 4 });
  t.match((await reader.query('SELECT repeat($1, $2)', ['x', 2e6])).body, {
    error: 'row_limit_exceeded',
    byte_limit: 1024 * 1024,
  });
  const hasty = await mintToken(account, ['query:write', 'data:export'], { rate_limit: { timeout_ms: 300 } });
  const slow = await hasty.query('INSERT INTO note (body) SELECT pg_sleep($1) AS overdue', [600]);
  t.match(slow, { status: 408, body: { error: 'query_timeout', duration_ms: Number } });
  t.equal((await download(hasty.token, { query: 'SELECT pg_sleep($1) AS overdue', params: [600] })).status, 408);
  await until('both are cancelled', async () => (await backendsRunning(node, 'overdue')).length === 0);
  t.equal(await notes(), 0);
  t.equal(verdict(await reader.query('SELECT $1', ['x'.repeat(1024 * 1024)])), '413 payload_too_large');

  const frugal = await mintToken(account, ['query:read'], { rate_limit: { requests_per_minute: 2 } });
  const replies = [await frugal.query('SELECT'), await frugal.query('SELECT'), await frugal.query('SELECT')];
  t.same(
    replies.map(({ status, headers }) => [status, headers.get('x-rate-limit-remaining')]),
    [
      [200, '1'],
      [200, '0'],
      [429, '0'],
    ],
  );
  t.match(replies[2].body, {
    error: 'rate_limit_exceeded',
    retry_after: Number(replies[2].headers.get('retry-after')),
  });
  t.ok(Math.abs(Number(replies[0].headers.get('x-rate-limit-reset')) - Date.now() / 1000) < 62);
});

t.test('calls reach the audit trail without their values', async (t) => {
  const { body } = await reader.query('SELECT $1::int AS audited', ['hunter2']);
  const events = async () =>
    (await account.get(`/projects/${account.projectId}/audit?event=data_api.query.executed`)).events;
  const event = await until('it is written', async () =>
    (await events()).find((each: any) => each.request_id === body.request_id),
  );
  t.match(event, {
    actor: `token:${reader.token_id}`,
    details: { query: 'SELECT $1::int AS audited', error: 'query_failed' },
  });
  t.notMatch(JSON.stringify(await events()), 'hunter2');
});

t.test('exports keep values, and are safe in a spreadsheet', async (t) => {
  const query = `SELECT '=1+1' AS "@a", -5 AS b, '' AS c, null AS d, E'x,"\\n' AS e, E'{\\n"n": 9007199254740993}'::json AS f, '{ok}'::mood[] AS g`;
  const text = async (options: object) => (await download(exporter.token, { query, ...options })).text();
  t.equal(
    await text({}),
    '{"@a":"=1+1","b":-5,"c":"","d":null,"e":"x,\\"\\n","f":{ "n": 9007199254740993},"g":["ok"]}\n',
  );
  const rest = ',-5,"",,"x,""\n","{\n""n"": 9007199254740993}",{ok}\n';
  t.equal(await text({ format: 'csv' }), `'@a,b,c,d,e,f,g\n'=1+1${rest}`);
  t.equal(await text({ format: 'csv', raw: true }), `@a,b,c,d,e,f,g\n=1+1${rest}`);
  t.equal(await text({ query: 'TABLE note', format: 'csv' }), 'id,body\n');
  t.equal(
    (await text({ query: 'SELECT generate_series(1, $1) AS n', params: [50_000] })).split('\n').at(-2),
    '{"n":50000}',
  );
});

t.test('an export leaves its connection open for the next request', async (t) => {
  const agent = new Agent({ keepAlive: true, maxSockets: 1 });
  const sockets = new Set();
  for (const rows of [1, 50_000, 1]) {
    const headers = { authorization: `Bearer ${exporter.token}` };
    const call = request(`${node.url}/v1/export`, { method: 'POST', agent, headers });
    const [reply] = await once(call.end(JSON.stringify({ query: `SELECT generate_series(1, ${rows})` })), 'response');
    sockets.add(call.socket);
    t.equal((await text(reply)).split('\n').length, rows + 1);
  }
  agent.destroy();
  t.equal(sockets.size, 1);
  t.notMatch(node.output, 'ERR_HTTP_HEADERS_SENT');
});

t.test('an export that fails is never a complete file', async (t) => {
  t.match(await (await download(exporter.token, { query: 'SELECT 1/0' })).json(), {
    error: 'query_failed',
    sqlstate: '22012',
  });
  t.match(await (await download(exporter.token, { query: "SELECT repeat('x', 2000000)" })).json(), {
    sqlstate: '54000',
  });
  for (const format of ['ndjson', 'csv']) {
    const reply = await download(exporter.token, {
      query: 'SELECT n, 1 / (90000 - n) FROM generate_series(1, 99999) n',
      format,
    });
    t.equal(reply.status, 200);
    await t.rejects(reply.text(), format);
  }
});

t.test('an export waits for its reader, and ends with its reader or its token', async (t) => {
  const query = "SELECT generate_series(1, 1000000000000), repeat('x', 1000) AS endless";
  const backends = () => backendsRunning(node, 'endless');
  const heldBack = () => until('PostgreSQL waits', async () => (await backends())[0]?.wait_event === 'ClientWrite');
  const caller = new AbortController();
  const unread = await download(exporter.token, { query }, caller.signal);
  await heldBack();
  caller.abort();
  await t.rejects(unread.text());
  await until('it is cancelled', async () => (await backends()).length === 0);

  const reply = await download(exporter.token, { query });
  await heldBack();
  await account.delete(`${TOKENS}/${exporter.token_id}`);
  await until('it is cancelled', async () => (await backends()).length === 0);
  await t.rejects(reply.text());
});

t.test("the plan caps a token's limits, old tokens' too", async (t) => {
  await node.operator.post('/plans', { name: 'small', token_rows_per_query: 2, token_requests_per_minute: 500 });
  await node.operator.ok('PUT', `/projects/${account.projectId}/plan`, { plan: 'small' });
  t.match((await mintToken(account, ['query:read'])).rate_limit, { rows_per_query: 2, requests_per_minute: 500 });
  t.match((await reader.query('SELECT generate_series($1::int, $2)', [1, 3])).body, {
    error: 'row_limit_exceeded',
    row_limit: 2,
  });
});
