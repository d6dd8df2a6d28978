import t from 'tap';
import { connect, query, withParts } from '../support/postgres.js';
import { psql } from '../support/programs.js';
import { borrowTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const node = await borrowTenantry(t);
const account = await node.signUp();
const project = `/projects/${account.projectId}`;
const branches = `${project}/branches`;
const main = await account.get(`${branches}/main`);
await query(
  main.database_url,
  "CREATE TABLE note (id serial PRIMARY KEY, body text); INSERT INTO note (body) VALUES ('first')",
);
const bodies = async (url) => (await query(url, 'SELECT body FROM note ORDER BY id')).map(({ body }) => body);
const status = async (method, path, body?) => (await account.call(method, path, body)).status;

t.afterEach(async () => {
  for (const { name } of (await account.get(branches)).branches)
    if (name !== 'main') await account.delete(`${branches}/${name}`);
});

t.test('main is there from the start, and protected', async (t) => {
  t.match(main, { name: 'main', status: 'active', expires_at: null, protected: true });
  t.equal(await status('DELETE', `${branches}/main`), 400);
  t.equal(await status('POST', `${branches}/main/reset`), 400);
  t.equal(await status('PATCH', `${branches}/main`, { lifespan: '1d' }), 400);
  t.equal(await status('POST', branches, { name: 'main' }), 409);
});

t.test('a branch is a full copy with a password of its own', async (t) => {
  await query(main.database_url, "SELECT lo_from_bytea(4242, 'large')");
  const copy = await account.post(branches, { name: 'try-it', lifespan: ' 90 M' });
  t.match(copy, { status: 'active', from: { branch: 'main' }, lifespan: '90m' });
  t.equal(Math.round((Date.parse(copy.expires_at) - Date.parse(copy.created_at)) / 60_000), 90);
  await query(copy.direct_url, "INSERT INTO note (body) VALUES ('only here'); ALTER TABLE note ADD x int");
  t.same(await bodies(copy.database_url), ['first', 'only here']);
  t.same(await bodies(main.database_url), ['first']);
  t.equal((await psql(copy.database_url, "SELECT encode(lo_get(4242), 'escape')")).stdout, 'large');
  await t.rejects(bodies(withParts(copy.database_url, { pathname: 'main_branch' })), { code: '28P01' });
  await t.rejects(bodies(withParts(copy.database_url, { password: account.proxyPassword })), { code: '28P01' });

  const reader = await account.post('/apikeys', { name: 'r', role: 'read', scope_type: 'project', scope_values: [] });
  const seen = await account.as(reader.api_key).get(`${branches}/try-it`);
  t.same(await bodies(seen.database_url), ['first', 'only here']);
  await t.rejects(query(seen.database_url, 'DELETE FROM note'), { code: '42501' });
});

t.test('the source keeps serving, and its open transactions stay out of the copy', async (t) => {
  const [writer, listener] = [await connect(main.database_url), await connect(main.direct_url)];
  await writer.query("BEGIN; INSERT INTO note (body) VALUES ('uncommitted')");
  const copy = await account.post(branches, { name: 'busy' });
  t.same(await bodies(copy.database_url), ['first']);
  await writer.query('ROLLBACK');
  await account.post(branches, { name: 'quiet' });
  for (const client of [writer, listener]) t.equal((await client.query('SELECT 1')).rowCount, 1);
  await Promise.all([writer.end(), listener.end()]);
});

t.test('a workspace, a tenant or a bare schema can be the source', async (t) => {
  const shop = await account.workspace('shop', {
    ddl: "CREATE TABLE note (id serial, body text); INSERT INTO note (body) VALUES ('draft')",
  });
  const acme = await account.tenant('acme', 'shop');
  await query(acme.url, "INSERT INTO note (body) VALUES ('acme')");
  const ofTenant = await account.post(branches, { name: 'a', from: { tenant: 'acme', blueprint: 'shop' } });
  const ofWorkspace = await account.post(branches, { name: 'w', from: { workspace: 'shop' } });
  const bare = await account.post(branches, { name: 's', from: { branch: 'a' }, schema_only: true });
  t.same(await bodies(ofTenant.database_url), ['acme']);
  t.same(await bodies(ofWorkspace.database_url), ['draft']);
  t.same(await bodies(bare.database_url), []);
  for (const { database_url } of [ofTenant, ofWorkspace, bare]) await query(database_url, 'DROP TABLE note');
  t.same((await account.get('/workspaces/shop/diff')).changes, []);
  t.same([await bodies(shop.url), await bodies(acme.url)], [['draft'], ['acme']]);

  await account.delete('/tenants/acme?hard=true');
  await account.tenant('acme', 'shop');
  t.equal(await status('POST', `${branches}/a/reset`), 409, 'a namesake is not the source');
});

t.test('a reset brings the source back under the same URL', async (t) => {
  const copy = await account.post(branches, { name: 'scratch' });
  const client = await connect(copy.database_url);
  await client.query('DELETE FROM note');
  t.match(await account.post(`${branches}/scratch/reset`), { status: 'active', database_url: copy.database_url });
  t.same((await client.query('SELECT body FROM note')).rows, [{ body: 'first' }]);
  await client.end();
});

t.test('rotation replaces the password', async (t) => {
  const copy = await account.post(branches, { name: 'keys' });
  const rotated = await account.post(`${branches}/keys/rotate-password`);
  t.same(await bodies(rotated.database_url), ['first']);
  await t.rejects(bodies(copy.database_url), { code: '28P01' });
});

t.test('a branch expires, and leaves no database or role', async (t) => {
  const copy = await account.post(branches, { name: 'brief', lifespan: 'forever' });
  const [{ name }] = await query(copy.database_url, 'SELECT current_database() AS name');
  await account.patch(`${branches}/brief`, { lifespan: '1s' });
  const left =
    'SELECT FROM pg_database WHERE datname = $1 UNION ALL SELECT FROM pg_roles WHERE starts_with(rolname, $1)';
  await until('it is gone', async () => (await query(node.serverUrl, left, [name])).length === 0);
  t.equal(await status('GET', `${branches}/brief`), 404);
  t.match((await account.get(`${project}/audit?event=branch.expired`)).events, [{ details: { name: 'brief' } }]);
});

t.test('bad input is named', async (t) => {
  for (const name of ['', '1a', 'A', 'a__b', 'a_', 'a b', 'a'.repeat(32)])
    t.equal(await status('POST', branches, { name }), 400, name);
  for (const lifespan of ['0d', '7', 'soon', '999y'])
    t.equal(await status('POST', branches, { name: 'a', lifespan }), 400, lifespan);
  t.equal(await status('POST', branches, { name: 'a', from: { branch: 'main', workspace: 'shop' } }), 400);
  t.equal(await status('POST', branches, { name: 'a', from: { branch: 'nope' } }), 404);
});

t.test('max_branches counts main, also under concurrent requests', async (t) => {
  await account.patch(project, { max_branches: 3 });
  const statuses = await Promise.all(['a', 'b', 'c', 'd'].map((name) => status('POST', branches, { name })));
  t.same(statuses.sort(), [201, 201, 403, 403]);
});

t.test('over the quota, data cannot be added, but can be read and freed', async (t) => {
  await account.patch(project, { storage_quota_gib: 0.015 });
  await query(main.database_url, "CREATE TABLE big AS SELECT repeat('x', 1000) FROM generate_series(1, 15000)");
  await until('the quota binds', async () => (await account.get(`${branches}/main`)).over_quota);
  const insert = () => psql(main.database_url, "INSERT INTO note (body) VALUES ('more')");
  t.match(await until('writes are refused', async () => (await insert()).stderr), /53100.*quota/);
  t.equal(await status('POST', branches, { name: 'more' }), 403);
  t.equal(
    (await psql(main.database_url, 'SELECT count(*) FROM big', 'DELETE FROM big', 'DROP TABLE big')).stdout,
    '15000',
  );
  await until('writes work again', async () => (await insert()).code === 0);
});
