import t from 'tap';
import { logIn, mint, outcome } from '../accounts/people.js';
import { Account } from '../support/api.js';
import { checkReply } from '../support/openapi.js';
import { startPostgres } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const postgres = await startPostgres();
const env = { TENANTRY_DATABASE_URL: postgres.url, TENANTRY_MASTER_KEY: 'ab'.repeat(32) };
const [node, strict] = await Promise.all([
  startTenantry(t, { env }),
  startTenantry(t, { mode: 'admin', env: { ...env, TENANTRY_SIGNUP: 'invite' } }),
]);
const account = await node.signUp();
const newKey = { name: 'k', role: 'read', scope_type: 'project' };

t.test('envelope, prefix and methods', async (t) => {
  for (const path of ['/whoami', '/v1/whoami', '/whoami/']) {
    t.has(await account.get(path), { success: true, http_status: 200, code: 'ok' });
  }
  const missing = await account.call('GET', '/nothing');
  t.has(missing.body, { success: false, http_status: 404, code: 'not_found' });
  t.match(missing.headers.get('x-request-id'), /^[0-9a-f-]{36}$/);
  const wrongMethod = await account.call('PUT', '/v1/apikeys');
  t.same([wrongMethod.status, wrongMethod.headers.get('allow')], [405, 'GET, HEAD, POST']);
  t.has(await account.call('HEAD', '/whoami'), { status: 200, text: '' });
  t.equal((await node.api.call('HEAD', '/whoami')).status, 401);
  t.equal(await outcome(node.api, 'GET', '/whoami'), '401 auth_required');
  t.equal(await outcome(node.api.as(account.proxyPassword), 'GET', '/whoami'), '401 unauthorized');
  t.equal((await node.api.get('/errors')).codes.role_required.status, 403);
});

t.test('the check of every reply against the OpenAPI document can fail', async (t) => {
  const reply = await account.get('/whoami');
  t.throws(() => checkReply('GET', '/whoami', 200, { ...reply, role: 'root' }), /role/);
  t.throws(() => checkReply('GET', '/whoami', 201, reply), /no such success/);
  t.throws(() => checkReply('GET', '/whoami', 401, { success: false }), /required/);
  const { body } = await account.call('GET', '/deployments/nonsense');
  for (const change of [{ reason: undefined }, { reason: 'unheard_of', error: 'Add ?hard=true.' }])
    t.throws(() => checkReply('GET', '/deployments/nonsense', 404, { ...body, ...change }), /names a route or flag/);
});

t.test('bodies', async (t) => {
  const nested = (depth: number) => `{"unknown":${'['.repeat(depth - 1)}${']'.repeat(depth - 1)}}`;
  const patch = (body: string) => outcome(account, 'PATCH', `/projects/${account.projectId}`, body);
  for (const fine of ['', '\uFEFF{}\r\n', nested(100)]) t.equal(await patch(fine), '200 ok');
  for (const bad of ['{', '[]', 'null', nested(101), nested(400_000), '{"tags":{"a":"\\ud800"}}']) {
    t.equal(await patch(bad), '400 bad_request', bad.slice(0, 30));
  }
  t.equal(await patch(`"${'x'.repeat(1024 * 1024)}"`), '413 payload_too_large');
});

t.test('a misspelt or misplaced field is refused, since ignoring it would do something else', async (t) => {
  const key = { name: 'spelling', role: 'read', scope_type: 'project' };
  const project = `/projects/${account.projectId}`;
  const [tokens, token] = [`${project}/data-api/tokens`, { name: 't', scopes: ['query:read'] }];
  for (const [path, body, error] of [
    ['/deployments', { blueprint_id: 'shop', dryRun: true }, 'dryRun: is not a field; write dry_run.'],
    ['/deployments', { blueprint_id: 'shop', tenant_id: 'a' }, 'tenant_id: is not a field; write tenant_ids.'],
    ['/apikeys', { ...key, 'Expires-At': '2099-01-01T00:00:00Z' }, 'Expires-At: is not a field; write expires_at.'],
    ['/apikeys', { ...key, expires_in: '1d' }, 'expires_in: is not a field; write expires_at.'],
    ['/deployments', { blueprint_id: 'shop', tenants: ['a'] }, 'tenants: is not a field; write tenant_ids.'],
    [
      '/tenants',
      { tenant_id: 'a', databases: [{ blueprint: 'shop', isolationLevel: 2 }] },
      'databases.0.isolationLevel: is not a field; write isolation_level.',
    ],
    ['/apikeys', { name: 'k', role: 'admin', tenants: ['a'] }, 'tenants: is not a field; set scope_type to tenant.'],
    [
      '/tenants',
      { tenant_id: 'a', databases: [{ blueprint: 'shop' }], isolation_level: 2 },
      'isolation_level: is not a field; write isolation_level inside databases.',
    ],
    [`${project}/branches`, { name: 'b', tenant: 'a' }, 'tenant: is not a field; write tenant inside from.'],
    [tokens, { ...token, timeout_ms: 5 }, 'timeout_ms: is not a field; write timeout_ms inside rate_limit.'],
    [tokens, { ...token, rate_limit: { timeout: 5 } }, 'rate_limit.timeout: is not a field; write timeout_ms.'],
    [
      tokens,
      { ...token, rate_limit: { rows: 5 } },
      'rate_limit: takes only requests_per_minute, rows_per_query, timeout_ms.',
    ],
  ] as const) {
    t.has(await account.call('POST', path, body), { status: 400, body: { error } });
  }
  const other = await node.signUp();
  t.equal(await outcome(other, 'POST', '/apikeys', { ...key, Name: 'twice', note: 'unknown' }), '201 created');
  t.equal(await outcome(other, 'PATCH', `/projects/${other.projectId}`, { maxBranches: 3 }), '200 ok');
});

t.test('a mistake is named in plain words', async (t) => {
  for (const [path, body, error] of [
    ['/apikeys', { name: 'k', role: 'MCP' }, 'role: mcp is reserved; choose one of read, write, admin.'],
    ['/apikeys', { ...newKey, scope_values: 'a' }, 'scope_values: must be a list.'],
    ['/projects', { name: 'p', max_branches: 0 }, 'max_branches: must be at least 1.'],
  ] as const) {
    t.has((await account.call('POST', path, body)).body, { code: 'bad_request', error });
  }
  t.match((await account.call('GET', `/projects/${account.projectId}/audit?since=x`)).body.error, 'a span such as');
  t.match((await node.api.as(account.proxyPassword).call('GET', '/whoami')).body.error, 'is a proxy password');
  t.match((await node.api.as('dtk_x').call('GET', '/whoami')).body.error, 'is a Data API token');
});

t.test('pages hold every item once, although items are added meanwhile', async (t) => {
  await Promise.all([1, 2, 3, 4].map(() => account.post('/apikeys', newKey)));
  const ids = ({ api_keys }: any) => api_keys.map(({ id }: any) => id);
  const [all, seen] = [ids(await account.get('/apikeys')), [] as string[]];
  for (let cursor = ''; cursor !== null; ) {
    const page = await account.get(`/apikeys?limit=2&cursor=${cursor}`);
    t.same([page.count, page.pagination.has_more], seen.length < 4 ? [2, true] : [1, false]);
    seen.push(...ids(page));
    cursor = page.pagination.cursor;
    await account.post('/apikeys', newKey);
  }
  t.same(seen, all);
  const foreign = Buffer.from('["a","b"]').toString('base64url');
  for (const bad of ['limit=0', 'limit=1001', 'limit=x', 'cursor=x', `cursor=${foreign}`]) {
    t.equal(await outcome(account, 'GET', `/apikeys?${bad}`), '400 bad_request', bad);
  }
});

t.test('Idempotency-Key', async (t) => {
  const send = (key: string, body: object = newKey, { url } = node, token = account.apiKey) =>
    new Account(url, token, '', '', account.login).call('POST', '/apikeys', body, { 'idempotency-key': key });
  const count = async () => (await account.get('/apikeys')).count;
  const before = await count();
  const replies = await Promise.all([node, strict, node, strict].map((target) => send('one', newKey, target)));
  t.same(new Set(replies.map(({ status, text }) => `${status} ${text}`)).size, 1);
  t.same([replies[0].status, await count()], [201, before + 1], 'duplicates on two nodes create once');
  const { api_key } = replies[0].body;
  t.equal((await send('one', { scope_type: 'project', role: 'read', name: 'k' })).body.api_key, api_key);
  t.equal((await send('one', { ...newKey, name: 'other' })).body.reason, 'idempotency_key_reused');
  t.not((await send('one', newKey, node, (await mint(account, 'admin', 'project')).api_key)).body.api_key, api_key);
  t.notMatch(JSON.stringify(await node.catalog('SELECT * FROM idempotent_requests')), api_key);

  const scoped = { ...newKey, scope_type: 'workspace', scope_values: ['late'] };
  t.equal((await send('two', scoped)).status, 400);
  await account.workspace('late');
  t.equal((await send('two', scoped)).status, 201, 'a failure is not kept');

  const crash = "UPDATE idempotent_requests SET sealed_reply = NULL, heartbeat_at = now() - interval '1 minute'";
  await node.catalog(crash);
  t.equal((await send('one')).body.reason, 'reply_lost', 'what was done before a crash is not done again');
  await node.catalog(`${crash}, request_id = 'never committed'`);
  t.equal((await send('one')).status, 201, 'what was not done is');

  const stranger = node.api.as(undefined, { 'idempotency-key': 'one' });
  const login = { email: 'twice@example.com', password: 'long enough' };
  t.same(await stranger.post('/signup', login), await stranger.post('/signup', login));
  t.equal(
    await outcome(stranger, 'POST', '/signup', { ...login, password: 'a wrong guess' }),
    '409 conflict email_taken',
  );
});

t.test('signup by invitation', async (t) => {
  const login = { email: 'guest@example.com', password: 'long enough' };
  for (const api of [strict.api, strict.api.as(account.apiKey)])
    t.equal(await outcome(api, 'POST', '/signup', login), '403 forbidden invitation_required');
  const { invitation_token } = await account.post('/members', { ...login, role: 'member' });
  t.equal(await outcome(strict.api, 'POST', '/signup', { ...login, invitation_token }), '201 created');
  t.equal(await outcome(strict.operator, 'POST', '/signup', { ...login, email: 'new@example.com' }), '201 created');
});

t.test('revoking and logging out reach the other node', async (t) => {
  const [key, session] = [await mint(account, 'read', 'project'), await logIn(account, account.login)];
  const there = [strict.api.as(key.api_key), strict.api.as(session.token)];
  for (const api of there) t.equal(await outcome(api, 'GET', '/whoami'), '200 ok');
  await account.delete(`/apikeys/${key.id}`);
  await session.post('/logout');
  await strict.api.get('/ready');
  for (const api of there) t.equal(await outcome(api, 'GET', '/whoami'), '401 unauthorized');
});

t.test('requests are logged and counted by their pattern', async (t) => {
  const reply = await account.call('GET', '/projects/my-project', undefined, { 'x-forwarded-for': '192.0.2.1' });
  const id = reply.headers.get('x-request-id')!;
  const line = await until('it is logged', () => node.output.split('\n').find((text) => text.includes(id)));
  t.has(JSON.parse(line), { route: '/projects/{id}', status: 200, address: '127.0.0.1', project: account.projectId });
  const { text } = await node.operator.call('GET', '/metrics');
  t.match(text, 'tenantry_http_requests_total{method="GET",route="/projects/{id}",status="200"} 1');
  t.notMatch(text, /my-project|\/nothing/);
});

t.test('with the catalog down the API answers 503, and forgets what it knew', async (t) => {
  const key = await mint(account, 'read', 'project');
  await key.api.get('/whoami');
  await node.catalog(
    'SET session_replication_role = replica; UPDATE api_keys SET revoked_at = now() WHERE role = $$read$$',
  );
  await postgres.stop();
  await until('the node notices', async () => (await node.api.call('GET', '/ready')).status === 503);
  t.equal(await outcome(account, 'GET', '/whoami'), '503 unavailable');
  t.equal(await outcome(node.api, 'POST', '/login', account.login), '503 unavailable');
  t.equal(await outcome(node.api, 'GET', '/health'), '200 ok');
  await postgres.start();
  await until('it recovers', () => account.get('/whoami'));
  t.equal(await outcome(key.api, 'GET', '/whoami'), '401 unauthorized', 'a revocation that was never announced');
});

t.test('an address is limited before authentication, and banned if it keeps on', async (t) => {
  await strict.stop();
  await strict.start({ TENANTRY_IP_RATE_LIMIT: '2', TENANTRY_TRUSTED_PROXIES: '127.0.0.1' });
  const from = (address: string) => strict.api.as('wrong', { 'x-forwarded-for': address });
  const waits = new Set<string | null>();
  await until('the ban begins', async () => {
    const burst = await Promise.all([1, 2, 3, 4, 5].map((n) => from(`2001:db8::${n}`).call('GET', '/whoami')));
    for (const { headers } of burst) waits.add(headers.get('retry-after'));
    return waits.has('300');
  });
  t.same(waits, new Set([null, '1', '300']));
  t.equal(await outcome(from('2001:db8::9'), 'GET', '/nothing'), '429 rate_limited');
  t.equal(await outcome(from('192.0.2.1'), 'GET', '/health'), '200 ok');
});
