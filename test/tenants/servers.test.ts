import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { giveToClusterUser } from '../../admin/servers/cluster-host.js';
import { issueServerPair, makeAuthority } from '../../certs/x509.js';
import { outcome } from '../accounts/people.js';
import { query, startPostgres, withParts } from '../support/postgres.js';
import { reservePort } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { leftovers } from './faults.js';
import { LEDGER, startWriters } from './writers.js';

const secureSettings = { wal_level: 'replica', max_replication_slots: 0, ssl: 'off' };
const [node, secure, second] = await Promise.all([startTenantry(t), startPostgres(secureSettings), startPostgres()]);
const { operator } = node;
const account = await node.signUp();
const shop = await account.workspace('shop', { ddl: LEDGER });
await account.workspace('books', { ddl: 'CREATE TABLE book (title text)' });

const portOf = async (url: string) => Number(new URL(await node.physicalUrl(url)).port);
const serverAt = async (port: number) =>
  (await operator.get('/servers')).servers.find((server: any) => server.port === port);
const urlsOf = (tenant: any): string[] => tenant.databases.map(({ connection }: any) => connection.connection_string);
const firstPort = await portOf(shop.url);

async function drain(port: number, body = {}) {
  const { id } = await serverAt(port);
  await operator.post(`/servers/${id}/drain`, body);
  await until('it is drained', async () => {
    const { status, last_error } = await operator.get(`/servers/${id}`);
    if (last_error) throw new Error(last_error);
    return status === 'drained';
  });
  return id;
}

async function refusal(body: object) {
  const reply = await operator.call('POST', '/servers', { region: 'eu', kind: 'shared', ...body });
  return `${reply.status} ${reply.body.error}`;
}

async function writeSecureFile(name: string, text: string) {
  const path = join(secure.cluster.dataFolder, name);
  writeFileSync(path, text, { mode: 0o600 });
  await giveToClusterUser(secure.cluster.host, path);
}

t.test('servers are for the operator alone', async (t) => {
  const { id } = await serverAt(firstPort);
  for (const call of ['GET ', 'POST ', `DELETE /${id}`, `POST /${id}/drain`]) {
    const [method, path] = call.split(' ');
    t.match(await outcome(account, method, `/servers${path}`, method === 'POST' ? {} : undefined), /^40[13]/, call);
  }
  t.equal(await outcome(operator, 'DELETE', '/servers/nothing'), '404 not_found no_such_server');
  t.equal(await outcome(operator, 'DELETE', `/servers/${id}`), '409 conflict');
  t.equal(
    await outcome(operator, 'POST', `/servers/${id}/drain`),
    '409 conflict no_successor',
    'there is nowhere to go',
  );
});

t.test('registration says all that is missing', async (t) => {
  t.match(await refusal({ url: 'oracle://root:hunter2@localhost/x' }), /^400 url: .* not a URL such as/);
  t.match(await refusal({ url: `${secure.url}?sslmode=maybe` }), /^400 .*sslmode must be/);
  t.match(await refusal({ url: secure.url, kind: 'huge' }), /^400 .*kind/);
  t.match(await refusal({ url: withParts(secure.url, { port: `${await reservePort()}` }) }), /^400 Cannot log in/);
  t.match(await refusal({ url: withParts(secure.url, { password: 'hunter2' }) }), /^400 .*password authentication/);
  t.match(await refusal({ url: `${secure.url}?sslmode=require` }), /^400 .*SSL/);
  await query(secure.url, "CREATE ROLE weak LOGIN CREATEDB CREATEROLE PASSWORD 'hunter2'");
  t.match(
    await refusal({ url: withParts(secure.url, { username: 'weak', password: 'hunter2' }) }),
    /^400 .*weak must be a superuser, or be given BYPASSRLS, pg_monitor, pg_signal_backend/,
  );
  t.match(await refusal({ url: secure.url }), /^400 .*wal_level must be logical.*max_replication_slots/);
  t.match(await refusal({ url: withParts(node.serverUrl, { hostname: 'localhost' }) }), /^409 .*registered already/);
  t.equal((await operator.get('/servers')).count, 1);
  t.notMatch(node.output, 'hunter2');
});

t.test('a server that demands TLS and SCRAM takes tenants, and gives them up', async (t) => {
  const authority = await makeAuthority();
  const { cert, key } = await issueServerPair(authority, ['127.0.0.1']);
  await writeSecureFile('server.crt', cert);
  await writeSecureFile('server.key', key);
  await writeSecureFile('pg_hba.conf', 'hostssl all tenantry 127.0.0.1/32 scram-sha-256');
  Object.assign(secureSettings, { wal_level: 'logical', max_replication_slots: 4, ssl: 'on' });
  await secure.stop();
  await secure.start();
  const url = `${secure.url}?sslmode=verify-full`;
  t.match(await refusal({ url: secure.url }), /^400 .*pg_hba.conf must admit every role/, 'TLS is tried unasked');
  await writeSecureFile('pg_hba.conf', 'hostssl all all 127.0.0.1/32 scram-sha-256');
  await secure.cluster.run('pg_ctl', ['reload', '-D', secure.cluster.dataFolder]);
  t.match(await refusal({ url }), /^400 .*certificate/);
  t.match(await refusal({ url, ca: (await makeAuthority()).cert }), /^400 .*certificate/);

  const registered = await operator.post('/servers', { url, ca: authority.cert, region: ' EU ', max_backends: 9 });
  t.has(registered, { kind: 'shared', region: 'eu', status: 'active', max_backends: 9, tenants: 0 });
  t.same(registered.warnings, []);
  t.notMatch(JSON.stringify(await operator.get('/servers')), new URL(url).password);
  t.same((await node.api.get('/regions')).regions[1], { zone: 'eu', label: 'EU', is_default: false });

  const tenant = await account.tenant('paris', 'shop', { region: 'eu' });
  t.equal(await portOf(tenant.url), secure.port);
  await query(tenant.url, "INSERT INTO ledger (entry) VALUES ('kept')");
  for (const region of ['local', 'eu']) {
    await account.patch('/tenants/paris/isolation', { blueprint: 'shop', isolation_level: 1, region });
    const { last_error, databases } = await account.tenantBecomes('paris', 'ready');
    t.same([last_error, databases[0].region], [undefined, region]);
  }
  t.same(await query(tenant.url, 'SELECT entry, ssl FROM ledger, pg_stat_ssl WHERE pid = pg_backend_pid()'), [
    { entry: 'kept', ssl: true },
  ]);
  t.equal(await outcome(operator, 'DELETE', `/servers/${registered.id}`), '409 conflict server_in_use');
});

t.test('a hard delete on a server that is down finishes later', async (t) => {
  const databases = [{ blueprint: 'books' }, { blueprint: 'shop', region: 'eu' }];
  const urls = urlsOf(await account.post('/tenants', { tenant_id: 'split', databases }));
  await secure.stop('immediate');
  t.equal((await account.delete('/tenants/split?hard=true')).tenant.status, 'partially_deleted');
  t.match(await account.get('/tenants/split'), { status: 'partially_deleted', last_error: /tried again/ });
  for (const url of urls) await t.rejects(query(url, 'SELECT'));
  t.equal(await outcome(account, 'POST', '/tenants/split/restore'), '409 conflict');
  t.equal(await outcome(account, 'POST', '/tenants', { tenant_id: 'split', databases }), '409 conflict');
  await secure.start();
  await until('it is gone', async () => (await account.call('GET', '/tenants/split')).status === 404);
  t.same([await leftovers(node), await leftovers(node, `${secure.url}?sslmode=require`)], [[], []]);
});

t.test('new tenants go to the least loaded server of their region, also when they come at once', async (t) => {
  await operator.post('/servers', { url: second.url, region: 'local', kind: 'shared' });
  t.has(await serverAt(firstPort), { tenants: 0, workspaces: 2, branches: 1 });
  await Promise.all(['a', 'b', 'c', 'd', 'e'].map((id) => account.tenant(id, 'shop')));
  t.same([(await serverAt(firstPort)).tenants, (await serverAt(second.port)).tenants], [1, 4]);
  for (const id of ['a', 'b', 'c', 'd', 'e']) await account.delete(`/tenants/${id}?hard=true`);
});

t.test('a drain moves tenants in every state, and the server can then be removed', async (t) => {
  const [busy, ...others] = await Promise.all(['busy', 'asleep', 'binned'].map((id) => account.tenant(id, 'shop')));
  for (const { url } of others) await query(url, "INSERT INTO ledger (entry) VALUES ('kept')");
  await account.post('/tenants/asleep/suspend');
  await account.delete('/tenants/binned');
  t.equal((await serverAt(second.port)).tenants, 3);
  const writers = await startWriters([busy.url, busy.url]);
  const id = await drain(second.port);
  await account.tenantBecomes('busy', 'ready');
  const { wrong, errors } = await writers.stop();
  t.same([wrong, errors], [[], []]);
  t.same(
    [(await account.get('/tenants/asleep')).status, (await account.get('/tenants/binned')).status],
    ['suspended', 'deleted'],
  );
  await account.post('/tenants/asleep/resume');
  await account.post('/tenants/binned/restore');
  for (const { url } of others) t.same(await query(url, 'SELECT entry FROM ledger'), [{ entry: 'kept' }]);
  t.equal(await portOf((await account.tenant('late', 'shop')).url), firstPort, 'it gets nothing new');
  await operator.delete(`/servers/${id}`);
  t.same(await query(second.url, "SELECT rolname FROM pg_roles WHERE rolname ~ '^t[df]_'"), []);
  for (const id of ['busy', 'asleep', 'binned', 'late']) await account.delete(`/tenants/${id}?hard=true`);
});

t.test('level 2 takes a registered server, which holds all of one tenant and is handed on empty', async (t) => {
  await operator.post('/servers', { url: second.url, region: 'eu', kind: 'dedicated' });
  const databases = ['books', 'shop'].map((blueprint) => ({ blueprint, isolation_level: 2, region: 'eu' }));
  await account.post('/tenants', { tenant_id: 'bank', databases });
  const urls = urlsOf(await account.tenantBecomes('bank', 'ready'));
  t.same(await Promise.all(urls.map(portOf)), [second.port, second.port]);
  const upgrade = () => outcome(account, 'PATCH', '/tenants/paris/isolation', databases[1]);
  t.equal(await upgrade(), '400 bad_request', 'it is not shared');

  await account.patch('/tenants/bank/isolation', { blueprint: 'books', isolation_level: 1 });
  await account.tenantBecomes('bank', 'ready');
  t.same(await Promise.all(urls.map(portOf)), [secure.port, second.port]);
  t.same(await query(urls[1], 'SELECT FROM ledger'), [], 'the other database stays');
  t.equal((await account.delete('/tenants/bank?hard=true')).tenant.status, 'deleted');
  const remains =
    "SELECT rolname FROM pg_roles WHERE rolname ~ '^t[df]_' UNION SELECT slot_name FROM pg_replication_slots";
  t.same(await query(second.url, remains), []);

  t.equal(await upgrade(), '200 ok');
  t.equal(await portOf(urlsOf(await account.tenantBecomes('paris', 'ready'))[0]), second.port);
});

t.test('a dedicated server is drained to a local cluster', async (t) => {
  t.equal(
    await outcome(operator, 'POST', `/servers/${(await serverAt(second.port)).id}/drain`),
    '409 conflict no_successor',
  );
  const id = await drain(second.port, { region: 'local' });
  const moved = await account.tenantBecomes('paris', 'ready');
  t.has(moved.databases[0], { isolation_level: 2, region: 'local' });
  t.same(await query(urlsOf(moved)[0], 'SELECT entry FROM ledger'), [{ entry: 'kept' }]);
  t.equal(await outcome(operator, 'DELETE', `/servers/${id}`), '200 ok');
});

t.test('workspaces and branches leave the first server, and capture goes on', async (t) => {
  await operator.post('/servers', { url: second.url });
  await query(shop.url, 'CREATE TABLE before_drain (n int); INSERT INTO before_drain VALUES (1)');
  const id = await drain(firstPort);
  t.equal(await portOf(shop.url), second.port);
  await query(shop.url, 'ALTER TABLE before_drain ADD m int');
  t.same(
    (await account.get('/workspaces/shop/diff')).changes.map(({ statement }: any) => statement),
    ['CREATE TABLE before_drain (n int)', 'ALTER TABLE before_drain ADD m int'],
  );
  t.equal((await account.deploy('shop')).status, 'completed');
  t.same(await query((await account.tenant('after', 'shop')).url, 'SELECT m FROM before_drain'), []);
  const defaultRegion = async () => (await account.get('/regions')).regions.find((region) => region.is_default).zone;
  t.equal(await defaultRegion(), 'local');
  await node.catalog("UPDATE servers SET region = 'far' WHERE kind = 'shared' AND NOT is_first");
  t.equal(await defaultRegion(), 'far', 'a region with no server in use is not the default');
  t.ok((await account.workspace('anywhere')).url);
  t.equal((await operator.delete(`/servers/${id}/drain`)).status, 'active');
  t.equal(await defaultRegion(), 'local');
});
