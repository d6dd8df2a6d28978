import { once } from 'node:events';
import { createServer, request } from 'node:http';
import type { AddressInfo } from 'node:net';
import t from 'tap';
import { mintToken } from '../data-api/tokens.js';
import { createSource } from '../imports/source.js';
import { startPostgres } from '../support/postgres.js';
import { startCappedNode } from './capped-node.js';

const MB = 2 ** 20;
const { node, account, megabytes } = await startCappedNode(t, { TENANTRY_IMPORT_ALLOW: '127.0.0.1/32' });
await account.workspace('shop', { ddl: 'CREATE TABLE items (name text)' });
await account.tenant('acme', 'shop');
const project = `/projects/${account.projectId}`;
const token = await mintToken(account, ['query:read', 'data:export']);

const times = <Item>(count: number, make: (n: number) => Item) => Array.from({ length: count }, (_, n) => make(n));
const runSql = (query: string, params?: unknown[]) =>
  account.call('POST', '/workspaces/shop/queries', { query, params });
const importSchema = (fields: object) => account.call('POST', '/workspaces/shop/schema', fields);

function beginPost(path: string, headers: object, start: Buffer) {
  const call = request(node.url + path, {
    method: 'POST',
    headers: { authorization: `Bearer ${account.apiKey}`, ...headers },
  });
  call.on('error', () => {}).write(start);
  return call;
}

t.test('a body is refused on its announced length, or as soon as it passes the limit', async (t) => {
  const statusOf = async (path: string, headers: object, start: Buffer) => {
    const call = beginPost(path, headers, start);
    const [response] = await once(call, 'response');
    call.destroy();
    return response.statusCode;
  };
  for (const [path, limit] of [
    ['/signup', MB],
    ['/tenants', MB],
    ['/workspaces/shop/schema', 32 * MB],
  ] as const) {
    t.equal(await statusOf(path, { 'content-length': 1e10 }, Buffer.from('{')), 413, path);
    t.equal(await statusOf(path, {}, Buffer.alloc(limit + 1, ' ')), 413, `${path}, chunked`);
  }
  t.equal(await statusOf('/tenants', { 'x-padding': 'x'.repeat(17_000) }, Buffer.from('{')), 431);
  t.match(await runSql('SELECT length($1::text)', ['x'.repeat(MB - 100)]), { status: 200 });
});

t.test('a request past a limit is refused, and told the limit', async (t) => {
  const post = (path: string, body: unknown, headers = {}) => account.call('POST', path, body, headers);
  const column = (n: number) => ({ name: `c${n}`, type: 'int' });
  const cases: [name: string, limit: number, call: (size: number) => ReturnType<typeof post>][] = [
    ['JSON nesting', 100, (size) => post('/tenants', `${'['.repeat(size)}${']'.repeat(size)}`)],
    ['a page', 1000, (size) => account.call('GET', `/tenants?limit=${size}`)],
    ['an idempotency key', 255, (size) => post('/projects', { name: 'a' }, { 'idempotency-key': 'k'.repeat(size) })],
    ['a password', 1024, (size) => post('/login', { ...account.login, password: 'p'.repeat(size) })],
    ['a name', 200, (size) => post('/projects', { name: 'n'.repeat(size) })],
    [
      'tags',
      50,
      (size) => account.call('PATCH', project, { tags: Object.fromEntries(times(size, (n) => [`t${n}`, 'v'])) }),
    ],
    [
      'address blocks',
      200,
      (size) => account.call('PATCH', project, { allowed_cidrs: times(size, (n) => `10.0.${n}.0/24`) }),
    ],
    [
      'a scope',
      1000,
      (size) =>
        post('/apikeys', { name: 'k', role: 'read', scope_type: 'tenant', scope_values: times(size, (n) => `t${n}`) }),
    ],
    [
      'origins',
      100,
      (size) =>
        account.call('PUT', `${project}/data-api/cors`, {
          allowed_origins: times(size, (n) => `https://a${n}.example`),
        }),
    ],
    [
      "a tenant's databases",
      20,
      (size) => post('/tenants', { tenant_id: 'wide', databases: times(size, (n) => ({ blueprint: `b${n}` })) }),
    ],
    [
      "a deployment's tenants",
      10_000,
      (size) => post('/deployments', { blueprint_id: 'shop', tenant_ids: times(size, (n) => `t${n}`) }),
    ],
    ['parameters', 65_535, (size) => runSql('SELECT 1', Array(size).fill(0))],
    [
      'a batch',
      1000,
      (size) => token.api.call('POST', '/v1/query', { queries: Array(size).fill({ query: 'SELECT' }) }),
    ],
    ['SQL nesting', 500, (size) => token.query(`SELECT ${'('.repeat(size)}1${')'.repeat(size)}`)],
    ['SQL tokens', 50_000, (size) => token.query(`SELECT 1${' + 1'.repeat(size / 2)}`)],
    ['imported statements', 100_000, (size) => importSchema({ source: 'sql', sql: 'CREATE TABLE t ();'.repeat(size) })],
    [
      'imported tables',
      2000,
      (size) => importSchema({ source: 'json', tables: times(size, (n) => ({ name: `t${n}`, columns: [column(0)] })) }),
    ],
    [
      'imported columns',
      1600,
      (size) => importSchema({ source: 'json', tables: [{ name: 't', columns: times(size, column) }] }),
    ],
  ];
  for (const [name, limit, call] of cases) {
    const { status, text } = await call(limit + 1);
    t.match(
      { status, text: text.replace(/(\d),(?=\d{3})/g, '$1') },
      { status: 400, text: new RegExp(`\\b${limit}\\b`) },
      name,
    );
  }
});

t.test('a body that is all structure fits in memory', async (t) => {
  const objects = `{"source": "json", "tables": [${'{},'.repeat(10 * MB)}{}]}`;
  for (const body of [objects, '['.repeat(15 * MB) + ']'.repeat(15 * MB)]) {
    t.match(await account.call('POST', '/workspaces/shop/schema', body), { status: 400, text: '500000 values' });
  }
  const faults = `{"source": "json", "tables": [${'{},'.repeat(200_000)}{}]}`;
  t.match(await account.call('POST', '/workspaces/shop/schema', faults), { status: 400, text: '2000' });
  t.match(await importSchema({ source: 'sql', sql: 'a;'.repeat(15 * MB) }), { status: 400 });
});

t.test('bodies that never end cannot fill the memory, or keep small ones out', async (t) => {
  const start = Buffer.alloc(31 * MB, ' ');
  const uploads = times(9, () => beginPost('/workspaces/shop/schema', {}, start));
  t.teardown(() => uploads.map((upload) => upload.destroy()));
  const refused = await new Promise((resolve) => uploads.map((upload) => upload.on('response', resolve)));
  t.match(refused, { statusCode: 429 });
  t.match(await runSql('SELECT 1'), { status: 200 });
});

t.test('a result is bounded in rows and in bytes', async (t) => {
  const before = await megabytes();
  t.match((await runSql('SELECT generate_series(1, 2000000)')).body, { truncated: true, row_count: 10_000 });
  const hugeRow = "SELECT repeat(repeat('x', 1000), 200000)";
  for (const query of [hugeRow, "SELECT repeat(repeat('x', 1000), 1000) FROM generate_series(1, 250)"]) {
    const { truncated_by, row_count } = (await runSql(query)).body;
    t.same([truncated_by, row_count <= 34], ['bytes', true], query);
  }
  const exported = await token.api.call('POST', '/v1/export', {
    query: 'SELECT repeat($1, $2)',
    params: ['x'.repeat(1024), 33 * 1024],
  });
  t.match(exported, { status: 400, body: { sqlstate: '54000' } });
  const grown = (await megabytes()) - before;
  t.ok(grown < 150, `grew by ${grown} MB`);
});

t.test('the passwords that a login must try are bounded', async (t) => {
  for (const scope of [{ scope_type: 'tenant', scope_values: ['acme'] }, { scope_type: 'project' }]) {
    const mint = () => account.call('POST', '/apikeys', { name: 'k', role: 'read', ...scope });
    const { id } = (await mint()).body;
    await node.catalog(
      `INSERT INTO api_keys SELECT copy.* FROM api_keys key, generate_series(1, 999) n,
         jsonb_populate_record(key, jsonb_build_object('id', md5(key.id::text || n)::uuid, 'key_hash', key.key_hash || n)) copy
       WHERE key.id = $1`,
      [id],
    );
    t.match(await mint(), { status: 403, text: /1000 active keys/ }, scope.scope_type);
    await node.catalog("UPDATE api_keys SET revoked_at = now() WHERE name = 'k' AND id <> $1", [id]);
    t.match(await mint(), { status: 201 });
  }
  const rotate = async (grace_seconds: number) =>
    (await account.call('POST', '/tenants/acme/rotate-password', { grace_seconds })).status;
  const statuses: number[] = [];
  while (statuses.length < 21) statuses.push(await rotate(3600));
  t.same([...statuses, await rotate(0)], [...Array(20).fill(200), 409, 200]);
});

t.test('an organization may have 1,000 projects', async (t) => {
  const crowded = await node.signUp();
  await node.catalog(
    `INSERT INTO projects (id, organization_id, name, slug, app_key, env, is_default, status, default_lifespan, allowed_cidrs)
     SELECT 'tdb_' || lpad(n::text, 8, '0'), organization_id, n, n, 'app_' || n, env, false, status, default_lifespan, allowed_cidrs
     FROM projects, generate_series(1, 999) n WHERE id = $1`,
    [crowded.projectId],
  );
  t.match(await crowded.call('POST', '/projects', { name: 'Another' }), { status: 403, text: '1000 projects' });
});

t.test('what an import fetches is bounded', async (t) => {
  const documents = { '/long': ' '.repeat(9 * MB), '/dense': `[${'{},'.repeat(2 * MB)}{}]` };
  const web = createServer(({ url }, response) => response.end(documents[url!])).listen(0, '127.0.0.1');
  t.teardown(() => web.close().closeAllConnections());
  await once(web, 'listening');
  const fetched = (path: string) =>
    importSchema({ source: 'url', url: `http://127.0.0.1:${(web.address() as AddressInfo).port}${path}` });
  t.match(await fetched('/long'), { status: 400, text: `${8 * MB} bytes` });
  t.match(await fetched('/dense'), { status: 400, text: '500000 values' });

  const postgres = await startPostgres();
  const sources = {
    '1000 tables': times(1_001, (n) => `CREATE TABLE t${n} (org_id int);`).join(''),
    '10000 values': 'CREATE TABLE items AS SELECT generate_series(1, 10001) AS org_id',
    '500 characters': "CREATE TABLE items AS SELECT repeat('x', 501) AS org_id",
  };
  for (const [index, [text, sql]] of Object.entries(sources).entries()) {
    const body = { connection: await createSource(postgres.url, `source${index}`, sql), routing_field: 'org_id' };
    t.match(await account.call('POST', '/workspaces/shop/import-data/analyze', body), { status: 400, text });
  }
});
