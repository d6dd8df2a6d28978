import t from 'tap';
import { withParts } from '../support/postgres.js';
import { outcome, RawLogin } from '../support/raw-login.js';
import { borrowTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const node = await borrowTenantry(t);
const account = await node.signUp();
await account.workspace('shop', { ddl: 'CREATE TABLE items (id int)' });
const acme = await account.tenant('acme', 'shop');
const bystander = await RawLogin.logIn((await account.tenant('globex', 'shop')).url);
t.teardown(() => bystander.close());

async function tenantKey() {
  const key = await account.post('/apikeys', {
    name: 'app',
    role: 'write',
    scope_type: 'tenant',
    scope_values: ['acme'],
  });
  return { id: key.id, url: withParts(acme.url, { password: key.proxy_password }) };
}

async function ended(client: RawLogin) {
  const farewell = await client.next().catch((error) => error);
  await client.closed;
  return `${farewell.code} ${farewell.message}`;
}

t.test("revoking a key ends its connections on both ports, and nobody else's", async (t) => {
  const key = await tenantKey();
  const own = await RawLogin.logIn(acme.url);
  const direct = await RawLogin.logIn(withParts(key.url, { port: String(node.directPort) }));
  const writer = await RawLogin.logIn(key.url);
  await writer.query('BEGIN; INSERT INTO items VALUES (1)');
  await account.delete(`/apikeys/${key.id}`);
  t.equal(await outcome(key.url), '28P01');
  for (const client of [direct, writer]) t.match(await ended(client), /^57P01 .*revoked/);
  t.equal(await own.query('SELECT count(*) FROM items'), '0');
  own.close();
});

t.test('a key that expires ends its connections', async (t) => {
  const key = await tenantKey();
  const client = await RawLogin.logIn(key.url);
  await node.catalog("UPDATE api_keys SET expires_at = now() + interval '0.5 s' WHERE id = $1", [key.id]);
  t.match(await ended(client), /^57P01 .*expired/);
  t.equal(await outcome(key.url), '28P01');
});

t.test('after a rotation only the new password works, and the old one for its grace', async (t) => {
  const rotate = async (grace_seconds: number) => {
    await account.post('/tenants/turner/rotate-password', { grace_seconds });
    return (await account.get('/tenants/turner')).databases[0].connection.connection_string;
  };
  const { url: first } = await account.tenant('turner', 'shop');
  const early = await RawLogin.logIn(first);
  await early.query('SELECT 1');
  const second = await rotate(0);
  t.same([await outcome(first), await outcome(second)], ['28P01', 'ok']);
  t.match(await ended(early), /^57P01 .*rotated/);

  const graced = await RawLogin.logIn(second);
  const third = await rotate(3600);
  t.same([await outcome(second), await outcome(third), await graced.query('SELECT 1')], ['ok', 'ok', '1']);
  await node.catalog("UPDATE route_passwords SET expires_at = now() + interval '0.5 s' WHERE expires_at > now()");
  t.match(await ended(graced), /^57P01 /);
  t.same([await outcome(second), await outcome(third)], ['28P01', 'ok']);
});

t.test('a deleted tenant loses its connections, and its namesake inherits no password', async (t) => {
  const key = await tenantKey();
  const client = await RawLogin.logIn(key.url);
  await account.delete('/tenants/acme');
  t.match(await ended(client), /^57P01 .*deleted/);
  await t.rejects(RawLogin.logIn(acme.url), { code: '57P03', message: /deleted/ });
  await account.delete('/tenants/acme?hard=true');
  const namesake = await until('the id is free', () => account.tenant('acme', 'shop'));
  t.same([await outcome(acme.url), await outcome(key.url), await outcome(namesake.url)], ['28P01', '28P01', 'ok']);
});

t.test('deleting a project ends the connections to its databases', async (t) => {
  const { project_id, api_key } = await account.post('/projects', { name: 'Brief' });
  const workspace = await account
    .as(api_key)
    .post('/workspaces', { name: 'app', database: 'PostgreSQL', mode: 'control' });
  const client = await RawLogin.logIn(workspace.connection_string);
  await account.delete(`/projects/${project_id}`);
  t.match(await ended(client), /^57P01 /);
  t.equal(await outcome(workspace.connection_string), '28P01');
});

t.test('none of this disturbed another tenant', async (t) => {
  t.equal(await bystander.query('SELECT 7'), '7');
});
