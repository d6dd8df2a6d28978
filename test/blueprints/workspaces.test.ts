import t from 'tap';
import { query } from '../support/postgres.js';
import { borrowTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { newBlueprint } from './fixtures.js';

const node = await borrowTenantry(t);
const account = await node.signUp();
const create = (fields: object) =>
  account.call('POST', '/workspaces', { name: 'app', database: 'PostgreSQL', mode: 'tenant', ...fields });

t.test('a workspace needs a free, valid name and a known engine', async (t) => {
  for (const name of ['', 'App', '1a', 'a__b', 'a_', 'a-b', 'a'.repeat(32)])
    t.equal((await create({ name })).status, 400, name);
  t.match(await create({ database: 'oracle' }), { status: 400, body: { error: /PostgreSQL/ } });
  t.equal((await create({ mode: 'other' })).status, 400);
  const replies = await Promise.all([create({}), create({})]);
  t.strictSame(replies.map(({ status }) => status).sort(), [201, 409]);
  const connection = { database: 'app_workspace', user: account.projectId, port: node.proxyPort };
  t.has(replies.find(({ status }) => status === 201)?.body, {
    id: 'app',
    blueprint: 'app',
    database: 'PostgreSQL',
    connection,
  });
  t.has(await account.get('/blueprints/app'), {
    version: '1.0',
    status: 'draft',
    tenant_count: 0,
    routing_field: null,
  });
});

t.test('a control workspace is a plain database', async (t) => {
  const ddl =
    'CREATE TABLE users (id int PRIMARY KEY, email varchar(80)); CREATE SCHEMA crm; CREATE TABLE crm.leads ()';
  t.has(await account.workspace('plain', { mode: 'control', ddl }), { mode: 'control', blueprint: undefined });
  const read = await account.get('/workspaces/plain');
  t.has(read, { version: undefined, settings: { query_timeout_ms: 30000 } });
  t.match(read.schema.join(';'), /CREATE TABLE public\.users/);
  t.has((await account.get('/workspaces/plain/schema')).tables, [
    {
      name: 'users',
      columns: [
        { name: 'id', type: 'integer', nullable: false },
        { name: 'email', type: 'character varying(80)', nullable: true },
      ],
      indexes: [{ name: 'users_pkey', columns: ['id'], unique: true }],
    },
    { name: 'crm.leads' },
  ]);
  t.equal((await account.call('GET', '/workspaces/plain/diff')).status, 400);
  t.equal((await account.call('POST', '/deployments', { blueprint_id: 'plain' })).status, 400);
  t.equal(
    (await account.call('POST', '/tenants', { tenant_id: 'x', databases: [{ blueprint: 'plain' }] })).status,
    400,
  );
  t.match(await account.get('/blueprints'), { count: 1, blueprints: [{ id: 'app' }] });
});

t.test('settings are checked, merged, and bind the workspace at once', async (t) => {
  const change = (body: object) => account.call('POST', '/workspaces/plain/settings', body);
  t.match(await change({ pool: 1 }), { status: 400, body: { error: /pool_size/ } });
  for (const bad of [{ pool_size: 0 }, { query_timeout_ms: -1 }, { limit_wire_rows: 'yes' }])
    t.equal((await change(bad)).status, 400);
  await change({ pool_size: 3 });
  t.has((await change({ query_timeout_ms: 50 })).body, {
    pending_deploy: false,
    settings: { pool_size: 3, query_timeout_ms: 50 },
  });
  const { connection_string } = await account.get('/workspaces/plain');
  await t.rejects(query(connection_string, 'SELECT pg_sleep(20)'), { code: '57014' });
});

t.test('a scoped reader sees only its workspace, and gets only the read password', async (t) => {
  const { api_key } = await account.post('/apikeys', {
    name: 'k',
    role: 'read',
    scope_type: 'workspace',
    scope_values: ['app'],
  });
  const reader = account.as(api_key);
  t.match(await reader.get('/workspaces'), { count: 1, workspaces: [{ id: 'app' }] });
  t.equal((await reader.call('GET', '/workspaces/plain')).body.code, 'scope_denied');
  t.equal((await reader.call('DELETE', '/workspaces/app')).body.code, 'role_required');
  await t.rejects(query((await reader.get('/workspaces/app')).connection_string, 'CREATE TABLE x ()'), {
    code: '42501',
  });
});

t.test('after a rotation only the new password works', async (t) => {
  const before = await account.get('/workspaces/app');
  const after = await account.post('/workspaces/app/rotate-password');
  await t.rejects(query(before.connection_string, 'SELECT'), { code: '28P01' });
  await t.resolves(query(after.connection_string, 'SELECT'));
});

t.test('deleting waits for the tenants, and leaves nothing behind', async (t) => {
  const app = await newBlueprint(account, 'CREATE TABLE a ()');
  const { tenant_id } = await app.tenant();
  const [{ id, family }] = await node.catalog('SELECT id, family FROM workspaces WHERE name = $1', [app.name]);
  await account.delete(`/tenants/${tenant_id}`);
  t.has(await account.call('DELETE', app.path), { status: 409, body: { deployed_to: [tenant_id] } });
  await account.delete(`/tenants/${tenant_id}?hard=true`);
  await account.delete(app.path);
  await t.rejects(query(app.url, 'SELECT'), { code: '28P01' });
  await until('its databases and roles are gone', async () => {
    const databases = await node.catalog('SELECT FROM databases WHERE owner_id = $1', [id]);
    const roles = await query(node.serverUrl, 'SELECT FROM pg_roles WHERE starts_with(rolname, $1)', [family]);
    return databases.length + roles.length === 0;
  });
  await account.workspace(app.name);
  t.has(await account.get(app.path), { version: '1.0', undeployed_changes: 0 });
});
