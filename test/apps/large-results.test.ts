import { readdirSync, readFileSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { logIn, mint, outcome } from '../accounts/people.js';
import type { Api } from '../support/api.js';
import { NODE_ARGUMENTS, run } from '../support/programs.js';
import { scratchFolder } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { App } from './connect.js';

const env = { TENANTRY_MAX_RESULT_MB: '1', TENANTRY_STORED_RESULTS_MB: '8', TENANTRY_SWEEP_EVERY_MS: '500' };
const node = await startTenantry(t, { env });
const owner = await node.signUp();
await owner.workspace('shop', { ddl: "CREATE TYPE mood AS ENUM ('glad'); CREATE TABLE item (id int, note text)" });
await owner.tenant('acme', 'shop');

const folder = join(node.dataDir, 'backups/results');
const files = () => readdirSync(folder, { recursive: true, encoding: 'utf8' }).filter((name) => name.includes('/'));
const ask = (query: string, more: object = {}, api: Api = owner) =>
  api.call('POST', '/tenants/acme/query', { blueprint: 'shop', query, overflow: 'url', ...more });
const pathOf = ({ result_url }: any) => new URL(result_url).pathname;
const megabytes = (count: number) => `SELECT repeat('x', 100000) FROM generate_series(1, ${count * 10})`;
const MANY = 'SELECT g FROM generate_series(1, 10001) g';

t.test('a result within the limits comes as it always does', async (t) => {
  const queries = [
    'SELECT g FROM generate_series(1, 10000) g',
    "SELECT 'glad'::mood, 1.10, '{\"n\": 1.10}'::json",
    'SELECT 1 WHERE false',
    "INSERT INTO item VALUES (1, 'a'), (2, 'b')",
    "SET TIME ZONE 'Asia/Tokyo'; SELECT '2030-01-01Z'::timestamptz",
    'BEGIN; UPDATE item SET id = id WHERE false; SELECT 1; COMMIT',
    'BEGIN; DELETE FROM item',
    'DELETE FROM item; SELECT 1/0',
    'SELECT 1 AS a, 2 AS a',
    'DROP TABLE item',
    '-- nothing',
  ];
  for (const query of queries)
    t.equal((await ask(query)).text, (await ask(query, { overflow: undefined })).text, query);
  t.same((await ask('SELECT count(*) FROM item')).body.result.rows, [{ count: '4' }]);
});

t.test('one over them comes by its URL, whole, for the same credential alone', async (t) => {
  const query =
    "SELECT g, 'glad'::mood AS m, $1::text AS note, 9007199254740993 AS big FROM generate_series(1, 30000) g";
  const { body } = await ask(query, { params: ['sécret\nline'] });
  t.has(body, { result: undefined, truncated: false, row_count: 30000, tenant: 'acme' });
  t.same(body.columns[1], { name: 'm', type: 'mood' });
  const { text, headers } = await owner.call('GET', pathOf(body));
  const row = (g: number) =>
    `${JSON.stringify({ g: g + 1, m: 'glad', note: 'sécret\nline', big: '9007199254740993' })}\n`;
  t.ok(text === Array.from({ length: 30000 }, (_, g) => row(g)).join(''));
  t.same([headers.get('content-type'), Buffer.byteLength(text)], ['application/x-ndjson', body.result_size_bytes]);
  t.notOk(readFileSync(join(folder, files()[0])).includes('glad'), 'it is stored sealed');
  const others = [(await mint(owner, 'admin', 'project')).api, await logIn(owner, owner.login), await node.signUp()];
  for (const api of others) t.match(await outcome(api, 'GET', pathOf(body)), /^404/);
  t.equal(await outcome(node.api, 'GET', pathOf(body)), '401 auth_required');
  await owner.delete(pathOf(body));
  t.same([await outcome(owner, 'GET', pathOf(body)), files()], ['404 not_found', []]);
});

t.test('in workspaces too, for scoped keys and connected apps', async (t) => {
  const { api: scoped } = await mint(owner, 'read', 'workspace', { scope_values: ['shop'] });
  const { api: app } = await (await App.register(owner)).connect(
    await logIn(owner, owner.login),
    owner.projectId,
    'project:read',
  );
  for (const api of [scoped, app]) {
    const reply = await api.post('/workspaces/shop/queries', { query: MANY, overflow: 'url', row_mode: 'array' });
    t.has(reply, { row_count: 10001, blueprint: 'shop' });
    t.match((await api.call('GET', pathOf(reply))).text, /^\[1\]\n\[2\]\n.*\[10001\]\n$/s);
    await api.delete(pathOf(reply));
  }
});

t.test('the command writes a result of any size to a file', async (t) => {
  const [scratch, env] = [scratchFolder(), { TENANTRY_URL: node.url, TENANTRY_API_KEY: owner.apiKey }];
  const output = join(scratch, 'rows.ndjson');
  for (const count of [2, 10001]) {
    const args = ['query', `SELECT generate_series(1, ${count}) g`, '--tenant', 'acme', '--output', output];
    t.has(await run(process.execPath, [...NODE_ARGUMENTS, ...args], { env: { ...env, XDG_CONFIG_HOME: scratch } }), {
      code: 0,
      stderr: '',
    });
    t.ok(readFileSync(output, 'utf8') === Array.from({ length: count }, (_, g) => `{"g":${g + 1}}\n`).join(''));
  }
  t.same(files(), []);
});

t.test('a query that fails, or does not fit, leaves nothing behind', async (t) => {
  t.match((await ask('SELECT 1 / (50000 - g) FROM generate_series(1, 50000) g')).body.error, 'division by zero');
  t.match((await ask("SELECT repeat('x', 2000000)")).body.error, 'A row is over 1 MB');
  const write = "INSERT INTO item SELECT 9, repeat('x', 100000) FROM generate_series(1, 90) RETURNING note";
  t.has((await ask(write)).body, { http_status: 403, reason: 'stored_results_full' });
  t.same((await ask('SELECT * FROM item WHERE id = 9')).body.result.rows, []);
  t.same([files(), await node.catalog('TABLE stored_results')], [[], []]);
});

t.test("a project's results are bounded together, and expire", async (t) => {
  const replies = await Promise.all([1, 2, 3].map(() => ask(megabytes(5))));
  const stored = replies.filter(({ status }) => status === 200);
  t.equal(stored.length, 1);
  const neighbour = await node.signUp();
  await neighbour.workspace('own', { mode: 'control' });
  t.ok((await neighbour.post('/workspaces/own/queries', { query: megabytes(5), overflow: 'url' })).result_url);
  await node.catalog("UPDATE stored_results SET expires_at = expires_at - interval '1 hour'");
  t.equal(await outcome(owner, 'GET', pathOf(stored[0].body)), '404 not_found');
  await until('the files are gone', async () => files().length === 0);
});

t.test('a damaged result is never taken for a whole one', async (t) => {
  const { body } = await ask(megabytes(2));
  truncateSync(join(folder, files()[0]), 1_000_000);
  await t.rejects(owner.call('GET', pathOf(body)));
  truncateSync(join(folder, files()[0]), 1000);
  t.equal(await outcome(owner, 'GET', pathOf(body)), '503 unavailable');
});
