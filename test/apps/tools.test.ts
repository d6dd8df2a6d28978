import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { Client } from '@modelcontextprotocol/client';
import { StdioClientTransport } from '@modelcontextprotocol/client/stdio';
import t from 'tap';
import { bounded } from '../../admin/mcp/bounds.js';
import { logIn, mint, outcome } from '../accounts/people.js';
import { cleanEnv, NODE_ARGUMENTS, run } from '../support/programs.js';
import { scratchFolder } from '../support/scratch.js';
import { borrowTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { Assistant } from './assistant.js';
import { App } from './connect.js';

const node = await borrowTenantry(t);
const owner = await node.signUp();
const session = await logIn(owner, owner.login);
const app = await App.register(owner);
const [reads, writes] = [
  await app.connect(session, owner.projectId, 'project:read'),
  await app.connect(session, owner.projectId),
];
const [reader, writer] = [await Assistant.using(reads.api), await Assistant.using(writes.api)];
const shop = { workspace: 'shop' };
const acme = { tenant_id: 'acme' };
const inAcme = { ...acme, blueprint: 'shop' };

t.test('the tools, with their hints and schemas', async (t) => {
  const { tools } = await writer.client.listTools();
  const named = (hint: 'readOnlyHint' | 'destructiveHint', list = tools) =>
    list.filter(({ annotations }) => annotations![hint]).map(({ name }) => name);
  const reading =
    `list_workspaces get_workspace get_schema get_diff list_blueprints list_versions get_drift get_deployment
    list_tenants get_tenant get_logs get_metrics list_backups list_branches`.split(/\s+/);
  const queries = ['query_workspace', 'query_tenant', 'query_all_tenants', 'query_branch'];
  t.equal(tools.length, 26);
  t.same(named('readOnlyHint'), reading);
  t.same(named('destructiveHint').sort(), [...queries, 'deploy', 'suspend_tenant', 'delete_branch'].sort());
  t.same(named('readOnlyHint', (await reader.client.listTools()).tools).sort(), [...reading, ...queries].sort());
  const schemaOf = (tool: string) => tools.find(({ name }) => name === tool)!.inputSchema;
  t.same(schemaOf('query_tenant').required, ['tenant_id', 'query', 'blueprint']);
  t.same(schemaOf('deploy').required, ['blueprint_id', 'expected_digest']);
  t.same(Object.keys(schemaOf('delete_branch').properties!), ['name']);
  t.match(tools.find(({ name }) => name === 'query_all_tenants')!.description, /^Run a query in every tenant/);
  await t.rejects(writer.call('delete_tenant'), /no such tool/);
});

t.test('nothing is sealed but what a diff has shown', async (t) => {
  await writer.ok('create_workspace', { name: 'shop', mode: 'tenant' });
  await writer.ok('query_workspace', { ...shop, query: 'CREATE TABLE item (id int PRIMARY KEY, note text)' });
  const first = { ...acme, databases: [{ blueprint: 'shop' }] };
  t.has(await writer.refused('create_tenant', first), { reason: 'digest_required' });
  t.equal(await outcome(writes.api, 'POST', '/tenants', first), '400 bad_request digest_required');
  t.equal(
    await outcome(writes.api, 'POST', '/deployments', { blueprint_id: 'shop' }),
    '400 bad_request digest_required',
  );
  const { digest: stale } = await writer.ok('get_diff', shop);
  await owner.post('/workspaces/shop/queries', { query: 'CREATE TABLE unseen (id int)' });
  const refusals = [
    await writer.refused('create_tenant', { ...first, expected_digest: stale }),
    await writer.refused('deploy', { blueprint_id: 'shop', expected_digest: stale }),
    (await writes.api.call('POST', '/deployments', { blueprint_id: 'shop', expected_digest: stale })).body,
  ];
  t.same(
    refusals.map(({ reason, digest }) => [reason, digest]),
    Array(3).fill(['changed_since_review', undefined]),
  );
  t.match((await writer.refused('deploy', { blueprint_id: 'shop' })).error, 'expected_digest: is required');
  t.equal((await writer.ok('list_versions', { name: 'shop' })).latest, '1.0');

  const { digest } = await writer.ok('get_diff', shop);
  t.has(await writer.ok('create_tenant', { ...first, expected_digest: digest }), { status: 'ready' });
  await writer.ok('query_workspace', { ...shop, query: 'ALTER TABLE item ADD price numeric' });
  t.match(await writer.ok('create_tenant', { ...first, tenant_id: 'zeta' }), { databases: [{ version: '1.1' }] });
  const expected_digest = (await writer.ok('get_diff', shop)).digest;
  const { job_id } = (await writer.ok('deploy', { blueprint_id: 'shop', expected_digest })).deployment;
  await until('it is deployed', async () => (await writer.ok('get_deployment', { job_id })).status === 'completed');
  t.match((await writer.ok('get_drift', { name: 'shop' })).tenants, Array(2).fill({ version: '1.2', drifted: false }));
});

t.test("every other tool does its route's work, as its key, and none shows a password", async (t) => {
  const byKey = await Assistant.using(owner, { versionNegotiation: { mode: 'auto' } });
  for (const assistant of [writer, byKey]) {
    t.match((await assistant.ok('list_workspaces')).workspaces, [{ name: 'shop' }]);
    t.match(await assistant.ok('get_workspace', shop), { version: '1.2', connection: { database: 'shop_workspace' } });
    t.match((await assistant.ok('get_schema', shop)).tables, [{ name: 'item' }]);
    t.match((await assistant.ok('list_blueprints')).blueprints, [{ tenant_count: 2 }]);
    t.has(await assistant.ok('suspend_tenant', acme), { status: 'suspended' });
    t.match((await assistant.refused('query_tenant', { ...inAcme, query: 'SELECT 1' })).error, 'is suspended');
    t.match((await assistant.ok('list_tenants', { status: 'ready', include_deleted: true })).tenants, [
      { tenant_id: 'zeta' },
    ]);
    await assistant.ok('resume_tenant', acme);
    await until('it is back', async () => (await assistant.ok('get_tenant', acme)).status === 'ready');
    t.has(await assistant.ok('create_branch', { name: 'try', from: { tenant: 'acme', blueprint: 'shop' } }), {
      status: 'active',
    });
    t.equal(
      (await assistant.ok('query_branch', { name: 'try', query: 'INSERT INTO item VALUES (1)' })).result.row_count,
      1,
    );
    t.equal((await assistant.ok('list_branches')).count, 2);
    await assistant.ok('delete_branch', { name: 'try' });
    t.notMatch(assistant.transcript, /tdb_[0-9a-f]{32}|"password"|:\/\/\w+:\w*@/);
  }
  await writer.ok('query_tenant', { ...inAcme, query: 'INSERT INTO item VALUES ($1, $2)', params: [1, 'one'] });
  const wipe = await reader.ok('query_all_tenants', { blueprint: 'shop', query: 'DELETE FROM item' });
  t.match(wipe.results, Array(2).fill({ code: 'permission_denied' }));
  const all = await reader.ok('query_all_tenants', { blueprint: 'shop', query: 'SELECT note FROM item' });
  t.same(
    all.results.map(({ result }: any) => result.rows),
    [[{ note: 'one' }], []],
  );
  await writer.ok('backup_tenant', acme);
  await until('it is listed', async () => (await writer.ok('list_backups', acme)).count > 0);
  await until('it is logged', async () => (await writer.ok('get_logs', { ...acme, search: 'INSERT' })).count === 1);
  t.ok((await writer.ok('get_metrics', acme)).total_queries > 0);
  const { events } = await owner.get(`/projects/${owner.projectId}/audit?event=tenant.created`);
  t.match(events[0].actor_name, /^OAuth: Helper/);
  t.same((await owner.get(`/apikeys/${events[0].actor.slice(4)}/access`)).passwords, []);
});

t.test("refusals are the route's own, and say what to do", async (t) => {
  t.match(await reader.refused('suspend_tenant', acme), { code: 'role_required', error: /scope project:write/ });
  t.match((await writer.refused('query_tenant', { ...inAcme, query: 'DROP TABLE item' })).error, 'DDL not allowed');
  t.match((await writer.refused('get_tenant', { tenant_id: '../apikeys' })).error, 'There is no tenant');
  t.match((await writer.refused('get_tenant', { tenant_id: 7 })).error, 'tenant_id: must be a string');
  t.match((await writer.refused('list_tenants', { limit: 0 })).error, 'limit: must be at least 1');
  const narrowed = { ...inAcme, query: 'DELETE FROM item' };
  t.match((await writer.refused('query_all_tenants', narrowed)).error, /no argument "tenant_id"; it takes query/);
  const pinned = { tenant_id: 'old', databases: [{ blueprint: 'shop', version: '1.1' }] };
  t.match((await writer.refused('create_tenant', pinned)).error, 'no argument "databases.0.version"');
  const past = { name: 'past', from: { tenant: 'acme', as_of: '2020-01-01T00:00:00Z' } };
  t.match((await writer.refused('create_branch', past)).error, /no argument "from.as_of"; it takes .*from.timestamp/);
  const scoped = await Assistant.using((await mint(owner, 'admin', 'tenant', { scope_values: ['zeta'] })).api);
  t.equal((await scoped.ok('list_tenants')).count, 1);
  t.has(await scoped.refused('get_tenant', acme), { code: 'scope_denied' });
  t.has(await scoped.refused('list_branches'), { code: 'scope_denied' });
  t.equal((await owner.call('POST', '/mcp', {}, { origin: 'https://other.example' })).status, 403);
});

t.test('numbers keep their digits', async (t) => {
  const args =
    '{"workspace":"shop","query":"SELECT $1::bigint AS a, $2::jsonb AS b","params":[9007199254740993,{"n":1.10}]}';
  const message = `{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"query_workspace","arguments":${args}}}`;
  const { text } = await owner.call('POST', '/mcp', message, { accept: 'application/json, text/event-stream' });
  t.match(text.replaceAll('\\', ''), '{"a":"9007199254740993","b":{"n": 1.10}}');
});

t.test('results are bounded, and say when they were cut', async (t) => {
  const rows = "SELECT g, repeat('x', 50) FROM generate_series(1, 9000) g";
  const calls: [string, object][] = [
    ['query_workspace', { ...shop, query: rows }],
    ['query_workspace', { ...shop, query: 'SELECT repeat(chr(1), 30000)' }],
    ['query_all_tenants', { blueprint: 'shop', query: rows }],
  ];
  for (const [tool, args] of calls) {
    const { text, body } = await writer.call(tool, { ...args });
    t.ok(text.length <= 50_000 && text.length > 10_000, `${text.length} characters`);
    t.match(body, { truncated: true, note: /Ask for less/ });
  }
  const values = [{ a: Array(500).fill('ab'), n: 1 }, { a: '"😀'.repeat(900) }, { a: [[['x'.repeat(5000)]]] }];
  for (const value of [...values, Object.fromEntries(Array.from({ length: 900 }, (_, n) => [`k${n}`, n]))]) {
    const text = bounded(JSON.stringify(value), 1000);
    t.ok(text.length <= 1000 && JSON.parse(text).truncated, text.slice(0, 30));
  }
  await writer.ok('query_workspace', { ...shop, query: `COMMENT ON TABLE item IS '${'x'.repeat(260_000)}'` });
  t.has(await writer.ok('get_diff', shop), { digest: undefined, truncated: true }, 'a diff that is cut has no digest');

  const wide = (n: number) => `SELECT 1 AS wide_${n}, ${'1 + '.repeat(450)}1`;
  for (let n = 0; n < 60; n++) await owner.post('/tenants/zeta/query', { blueprint: 'shop', query: wide(n) });
  await until('they are logged', async () => (await owner.get('/tenants/zeta/logs?search=wide&limit=99')).count === 60);
  const [seen, sizes] = [new Set(), []] as [Set<string>, number[]];
  for (let cursor: string | null | undefined; cursor !== null; ) {
    const page: any = await writer.ok('get_logs', { tenant_id: 'zeta', search: 'wide', limit: 1000, cursor });
    for (const { query } of page.logs) seen.add(query);
    sizes.push(page.count);
    cursor = page.pagination.cursor;
  }
  t.same([seen.size, sizes.length > 1], [60, true], 'a long page is shortened, and its cursor skips nothing');

  // Two more statements bring a page to within a note's length of the limit.
  const logs = { tenant_id: 'zeta', search: 'wide' };
  const entry = (await writer.ok('get_logs', { ...logs, limit: 1 })).logs[0];
  const entryLength = JSON.stringify(entry).length + 1;
  const limit = Math.floor(49_000 / entryLength);
  const room = 49_900 - (await writer.call('get_logs', { ...logs, limit })).text.length;
  const query = 'SELECT 1 AS'.padEnd(room / 2 - (entryLength - entry.query.length) - 5).concat(' wide');
  for (let n = 0; n < 2; n++) await owner.post('/tenants/zeta/query', { blueprint: 'shop', query });
  await until('they are logged', async () => (await owner.get('/tenants/zeta/logs?search=wide&limit=99')).count === 62);
  const brim = await writer.ok('get_logs', { ...logs, limit: limit + 2 });
  t.same([brim.logs.length, brim.truncated], [brim.count, undefined], 'so is one that only just fits');
  t.ok(brim.count < limit + 2);
});

t.test('tenantry mcp serves the same over stdio', async (t) => {
  const { api_key, id } = await mint(owner, 'read', 'project');
  const env = cleanEnv({ TENANTRY_URL: node.url, TENANTRY_API_KEY: api_key, XDG_CONFIG_HOME: scratchFolder() });
  const client = new Client({ name: 'test', version: '1' });
  await client.connect(
    new StdioClientTransport({ command: process.execPath, args: [...NODE_ARGUMENTS, 'mcp'], env: env as never }),
  );
  t.teardown(() => client.close());
  const assistant = new Assistant(client);
  t.same(await client.listTools().then(({ tools }) => tools), (await reader.client.listTools()).tools);
  t.same((await assistant.ok('query_tenant', { ...inAcme, query: 'SELECT id FROM item' })).result.rows, [{ id: 1 }]);
  t.has(await assistant.refused('suspend_tenant', acme), { code: 'role_required' });
  const everywhere = { blueprint: 'shop', query: 'SELECT 1' };
  t.has(await assistant.refused('query_all_tenants', everywhere), { code: 'role_required' });

  // By hand, since the SDK's client would round the numbers itself.
  const relay = spawn(process.execPath, [...NODE_ARGUMENTS, 'mcp'], { env, stdio: ['pipe', 'pipe', 'inherit'] });
  t.teardown(() => void relay.kill());
  const params = '[9007199254740993,0.12345678901234567890,{"n":1e400,"s":"é\u2028"}]';
  const query = "SELECT $1::bigint AS a, $2::numeric AS b, $3::json AS c, '[12345678901234567890123]'::jsonb AS d";
  const args = `{"workspace":"shop","query":"${query}","params":${params}}`;
  relay.stdin.write(
    `not JSON\n{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"query_workspace","arguments":${args}}}\r\n`,
  );
  const [line] = await once(relay.stdout, 'data');
  t.match(
    JSON.parse(line).result.content[0].text,
    '{"a":"9007199254740993","b":"0.12345678901234567890","c":{"n":1e400,"s":"é\u2028"},"d":[12345678901234567890123]}',
  );
  relay.stdin.end();
  t.same(await once(relay, 'exit'), [0, null], 'it ends with its input');

  await owner.delete(`/apikeys/${id}`);
  await t.rejects(assistant.call('list_tenants'), /revoked/);

  const command = (...args: string[]) =>
    run(process.execPath, [...NODE_ARGUMENTS, ...args], { env: { ...env, TENANTRY_API_KEY: owner.apiKey } });
  const [newest] = JSON.parse((await command('apps', 'list', '--json')).stdout);
  t.match((await command('apps', 'disconnect', newest.id, '--yes')).stdout, '"Helper" is disconnected');
  t.equal((await writes.api.call('GET', '/tenants')).status, 401);
});
