import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { TENANT_STATUSES } from '../../admin/tenants/fields.js';
import { mint, outcome } from '../accounts/people.js';
import { connect, query, withParts } from '../support/postgres.js';
import { psql } from '../support/programs.js';
import { postmastersIn } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { crashAt, leftovers, pauseAt, type Step } from './faults.js';

const node = await startTenantry(t);
const account = await node.signUp();
await account.workspace('shop', { ddl: 'CREATE TABLE item (name text)' });
await account.workspace('books', { ddl: 'CREATE TABLE book (title text)' });
await account.workspace('plain', { mode: 'control' });

const wanting = (tenant_id: unknown, ...databases: object[]) => ({
  tenant_id,
  databases: databases.length ? databases : [{ blueprint: 'shop' }],
});
const create = (...wanted: Parameters<typeof wanting>) => outcome(account, 'POST', '/tenants', wanting(...wanted));
const listed = async (filter = '', api = account.as(account.apiKey)) =>
  (await api.get(`/tenants${filter}`)).tenants.map(({ tenant_id }: any) => tenant_id);
const clusterFolder = join(node.dataDir, 'clusters');
const localClusters = () => readdirSync(clusterFolder).filter((name) => name !== 'shared' && name !== 'catalog');

/** An open connection, and the error with which it will be closed. */
async function watch(url: string) {
  const client = await connect(url);
  await client.query('SELECT 1');
  return { client, closed: new Promise((resolve) => client.once('error', resolve)) };
}

t.test('a level 1 tenant works the moment its reply arrives, and has data of its own', async (t) => {
  const { status, body } = await account.call(
    'POST',
    '/tenants',
    wanting('acme', { blueprint: 'shop' }, { blueprint: 'books' }),
  );
  t.equal(status, 201);
  t.has(body, { tenant_id: 'acme', status: 'ready' });
  const [books, shop] = body.databases;
  t.has(shop, { blueprint: 'shop', database_type: 'PostgreSQL', version: '1.1', isolation_level: 1, region: 'local' });
  t.equal(shop.connection.database, 'shop__acme');
  t.equal((await psql(shop.connection.connection_string, "INSERT INTO item VALUES ('a') RETURNING name")).stdout, 'a');
  t.same(await query(books.connection.direct_connection_string, 'SELECT * FROM book'), []);
  const other = await account.tenant('b-2_c', 'shop');
  t.same(await query(other.url, 'SELECT * FROM item'), []);
  await t.rejects(connect(withParts(other.url, { pathname: 'shop__acme' })), { code: '28P01' });
});

t.test('bad requests create nothing', async (t) => {
  for (const id of [
    '',
    'Acme',
    '1a',
    'a__b',
    'a-_b',
    'a-',
    'a b',
    'a\n',
    'é',
    'a'.repeat(31),
    'admin',
    'workspace',
    7,
  ]) {
    t.equal(await create(id), '400 bad_request', JSON.stringify(id));
  }
  const shop = { blueprint: 'shop' };
  t.equal(await outcome(account, 'POST', '/tenants', { tenant_id: 'x', databases: [] }), '400 bad_request');
  t.equal(await create('x', shop, shop), '400 bad_request');
  t.equal(await create('x', { blueprint: 'plain' }), '400 bad_request');
  t.equal(await create('x', { ...shop, isolation_level: 3 }), '400 bad_request');
  t.equal(await create('x', shop, { blueprint: 'books', region: 'moon' }), '400 bad_request no_server_in_region');
  t.equal(await create('x', shop, { blueprint: 'books', isolation_level: 2, region: 'moon' }), '400 bad_request');
  t.equal(await create('x', { blueprint: 'missing' }), '404 not_found no_such_blueprint');
  t.equal(await create('acme'), '409 conflict tenant_exists');
  t.same(await listed(), ['acme', 'b-2_c']);
  t.same(await leftovers(node), []);
});

t.test('of several creations of one id at once, one wins', async (t) => {
  const outcomes = await Promise.all([1, 2, 3, 4].map(() => create('race')));
  t.same(outcomes.sort(), [
    '201 created',
    '409 conflict tenant_exists',
    '409 conflict tenant_exists',
    '409 conflict tenant_exists',
  ]);
  t.same(await leftovers(node), []);
});

t.test('lists filter, page, show sizes and never show connections', async (t) => {
  t.same(await listed('?blueprint=books'), ['acme']);
  t.same(await listed('?search=AC'), ['acme', 'race']);
  t.same(await listed('?search=%25'), []);
  t.same(await listed('?status=suspended'), []);
  const first = await account.get('/tenants?limit=2');
  t.same(await listed(`?limit=2&cursor=${first.pagination.cursor}`), ['race']);
  t.notMatch(JSON.stringify(first), /connection|password/);
  const size = await until('it is measured', async () => (await account.get('/tenants')).tenants[0].size_bytes);
  t.ok(size > 1e6);
});

t.test('a key sees its own tenants, and no password above its role', async (t) => {
  const { api } = await mint(account, 'read', 'tenant', { scope_values: ['race'] });
  t.same(await listed('', api), ['race']);
  t.equal(await outcome(api, 'GET', '/tenants/acme'), '403 scope_denied');
  t.equal(await outcome(api, 'POST', '/tenants/race/suspend'), '403 role_required');
  const url = (await api.get('/tenants/race')).databases[0].connection.connection_string;
  await t.rejects(query(url, "INSERT INTO item VALUES ('x')"), { code: '42501' });
  t.equal(await outcome(await node.signUp(), 'GET', '/tenants/acme'), '404 not_found');
});

t.test('suspension and the trash close connections and keep the data', async (t) => {
  const { url } = await account.tenant('sleepy', 'shop');
  await query(url, "INSERT INTO item VALUES ('kept')");
  const act = (action: string) => outcome(account, 'POST', `/tenants/sleepy/${action}`);
  t.same([await act('resume'), await act('restore')], ['409 conflict', '409 conflict']);

  let open = await watch(url);
  t.equal((await account.post('/tenants/sleepy/suspend')).tenant.status, 'suspended');
  t.match(await open.closed, { message: /suspended/ });
  await t.rejects(connect(url), { code: '57P03' });
  t.equal(await act('suspend'), '409 conflict');
  t.equal((await account.get('/tenants/sleepy')).databases[0].connection, undefined);
  await account.post('/workspaces/shop/queries', { query: 'ALTER TABLE item ADD price int' });
  await account.deploy('shop');
  t.equal((await account.post('/tenants/sleepy/resume')).tenant.status, 'ready');
  t.same(await query(url, 'SELECT * FROM item'), [{ name: 'kept', price: null }], 'it has caught up');

  open = await watch(url);
  t.same((await account.delete('/tenants/sleepy')).tenant, { tenant_id: 'sleepy', status: 'deleted' });
  await open.closed;
  await t.rejects(connect(url), { code: '57P03' });
  t.same([await listed('?search=sleepy'), await listed('?search=sleepy&include_deleted=true')], [[], ['sleepy']]);
  t.match((await account.call('POST', '/tenants', wanting('sleepy'))).body, {
    http_status: 409,
    error: /restore.*hard=true/,
  });
  t.equal((await account.post('/tenants/sleepy/restore')).tenant.status, 'ready');
  t.equal((await query(url, 'SELECT FROM item')).length, 1);
});

t.test('each status refuses every request that it does not allow, and stays', async (t) => {
  const requests: Record<string, [method: string, path: string, allowedIn: string[], body?: object]> = {
    suspend: ['POST', '/suspend', ['ready']],
    resume: ['POST', '/resume', ['suspended']],
    trash: ['DELETE', '', ['ready', 'suspended', 'failed']],
    restore: ['POST', '/restore', ['deleted']],
    purge: ['DELETE', '?hard=true', ['ready', 'suspended', 'failed', 'deleted', 'partially_deleted']],
    move: ['PATCH', '/isolation', ['ready'], { blueprint: 'shop', isolation_level: 2 }],
    rotate: ['POST', '/rotate-password', ['ready', 'syncing', 'migrating', 'suspended', 'restoring', 'recovering']],
  };
  const setStatus = (status: string) => node.catalog("UPDATE tenants SET status = $1 WHERE name = 'race'", [status]);
  for (const status of TENANT_STATUSES) {
    await setStatus(status);
    const answers = new Set<string>();
    for (const [method, path, allowedIn, body] of Object.values(requests)) {
      if (!allowedIn.includes(status))
        answers.add((await account.call(method, `/tenants/race${path}`, body)).body.code);
    }
    t.same([[...answers], (await account.get('/tenants/race')).status], [['conflict'], status], status);
  }
  await setStatus('ready');
});

t.test('the trash empties, and a namesake inherits nothing', async (t) => {
  const { url } = await account.tenant('old', 'shop');
  const key = await mint(account, 'write', 'tenant', { scope_values: ['old'] });
  await account.delete('/tenants/old');
  await account.delete('/tenants/sleepy');
  const { deleted_at, purge_at } = await account.get('/tenants/old');
  t.equal(Date.parse(purge_at) - Date.parse(deleted_at), 7 * 24 * 3600_000);
  await node.catalog("UPDATE tenants SET deleted_at = now() - interval '7 days 1 minute' WHERE name = 'old'");
  await until('it is gone', async () => (await account.call('GET', '/tenants/old')).status === 404);
  t.equal((await account.get('/tenants/sleepy')).status, 'deleted');
  await account.tenant('old', 'shop');
  await t.rejects(connect(url), { code: '28P01' });
  await t.rejects(connect(withParts(url, { password: key.proxy_password })), { code: '28P01' });
});

t.test('rotation ends the old passwords of every database, at once or after a grace', async (t) => {
  const urlsOf = (tenant: any): string[] => tenant.databases.map(({ connection }: any) => connection.connection_string);
  const first = urlsOf(await account.get('/tenants/acme'));
  const open = await watch(first[0]);
  const second = urlsOf(await account.post('/tenants/acme/rotate-password', { grace_seconds: 3600 }));
  for (const url of [...first, ...second]) t.equal((await query(url, 'SELECT')).length, 1);
  await open.client.query('SELECT 1');
  const third = urlsOf(await account.post('/tenants/acme/rotate-password', { grace_seconds: 1 }));
  await open.closed;
  const fourth = urlsOf(await account.post('/tenants/acme/rotate-password'));
  for (const url of [...first, ...second, ...third]) await t.rejects(connect(url), { code: '28P01' });
  t.same(urlsOf(await account.get('/tenants/acme')), fourth);
});

t.test('a plan limits tenants and dedicated servers, also in a race', async (t) => {
  const limited = await node.signUp();
  await limited.workspace('shop');
  await node.operator.post('/plans', { name: 'small', max_tenants: 2, max_dedicated_servers: 0 });
  await node.operator.ok('PUT', `/projects/${limited.projectId}/plan`, { plan: 'small' });
  const dedicated = { blueprint: 'shop', isolation_level: 2 };
  t.equal(await outcome(limited, 'POST', '/tenants', wanting('big', dedicated)), '403 forbidden');
  await limited.tenant('first', 'shop');
  t.equal(await outcome(limited, 'PATCH', '/tenants/first/isolation', dedicated), '403 forbidden');
  const outcomes = await Promise.all(['a', 'b', 'c'].map((id) => outcome(limited, 'POST', '/tenants', wanting(id))));
  t.same(outcomes.sort(), ['201 created', '403 forbidden max_tenants', '403 forbidden max_tenants']);
});

t.test('level 2 gets a cluster that survives crashes, stops with the node, and goes with the tenant', async (t) => {
  const pause = await pauseAt(node, { on: 'UPDATE OF database_id ON routes' });
  const created = await account.post(
    '/tenants',
    wanting('big', { blueprint: 'books', isolation_level: 2 }, { blueprint: 'shop' }),
  );
  t.same([created.status, created.databases[0].connection], ['provisioning', undefined]);
  await pause.reached();
  t.equal(await outcome(account, 'DELETE', '/tenants/big?hard=true'), '409 conflict');
  await node.kill();
  await pause.release();
  await node.start();
  const [books, shop] = (await account.tenantBecomes('big', 'ready')).databases.map(
    ({ connection }: any) => connection.connection_string,
  );
  const portOf = async (url: string) => new URL(await node.physicalUrl(url)).port;
  t.not(await portOf(books), await portOf(shop));
  await query(books, "INSERT INTO book VALUES ('kept')");

  const [folder] = localClusters();
  const [postmaster] = postmastersIn(join(clusterFolder, folder));
  process.kill(postmaster, 'SIGKILL');
  await until('it runs again', () => postmastersIn(join(clusterFolder, folder)).some((pid) => pid !== postmaster));
  t.same(await until('it serves again', () => query(books, 'SELECT * FROM book')), [{ title: 'kept' }]);

  await node.stop();
  t.same(postmastersIn(clusterFolder), []);
  await node.start();
  t.same(await query(books, 'SELECT * FROM book'), [{ title: 'kept' }]);

  await crashAt(node, { on: 'DELETE ON servers' }, () => account.delete('/tenants/big?hard=true'));
  await until('it is gone', async () => (await account.call('GET', '/tenants/big')).status === 404);
  t.same([localClusters(), postmastersIn(clusterFolder).length, await leftovers(node)], [[], 2, []]);
});

t.test('a hard delete is finished after a crash', async (t) => {
  const steps: Step[] = [{ on: 'UPDATE ON tenants', atCommit: true }, { on: 'DELETE ON databases' }];
  for (const step of steps) {
    await account.post('/tenants', wanting('doomed', { blueprint: 'shop' }, { blueprint: 'books' }));
    await crashAt(node, step, () => account.delete('/tenants/doomed?hard=true'));
    await until('it is gone', async () => (await account.call('GET', '/tenants/doomed')).status === 404);
    t.same(await leftovers(node), [], step.on);
  }
});

t.test('a creation that crashes leaves nothing behind', async (t) => {
  await crashAt(node, { on: 'INSERT ON tenant_databases' }, () => create('unborn'));
  t.equal(await create('unborn'), '201 created');
  const hasten = "UPDATE databases SET drop_after = now() WHERE drop_after < now() + interval '20 s' RETURNING id";
  await node.catalog(hasten);
  await until('its database is dropped', async () => (await leftovers(node)).length === 0);
});
