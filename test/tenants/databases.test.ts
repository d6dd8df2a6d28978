import t from 'tap';
import { connect, query } from '../support/postgres.js';
import { postmastersIn } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const node = await startTenantry(t, { errorsExpected: true });
const account = await node.signUp();
for (const name of ['shop', 'billing'])
  await account.workspace(name, { ddl: 'CREATE TABLE notes (id serial, body text)' });
await account.workspace('plain', { mode: 'control' });

const urlOf = (tenant: any, name: string) =>
  tenant.databases.find(({ blueprint }: any) => blueprint === name).connection.connection_string;
const notes = async (url: string) => (await query(url, 'SELECT body FROM notes ORDER BY id')).map(({ body }) => body);
async function refusal(method: string, path: string, body?: object) {
  const reply = await account.call(method, path, body);
  return `${reply.status} ${reply.body.reason ?? reply.body.error}`;
}

t.test('a tenant gains a database at the released version, and later deployments reach it', async (t) => {
  await account.tenant('acme', 'shop');
  const added = await account.post('/tenants/acme/databases', { blueprint: 'billing' });
  t.match(added, { status: 'ready', databases: [{ blueprint: 'billing', version: '1.1' }, { blueprint: 'shop' }] });
  await query((await account.get('/workspaces/billing')).connection_string, 'CREATE TABLE more (id int)');
  t.has(await account.deploy('billing'), { status: 'completed', completed_tenants: 1 });
  t.same(await query(urlOf(added, 'billing'), 'TABLE more'), []);

  const add = (blueprint: string) => refusal('POST', '/tenants/acme/databases', { blueprint });
  t.equal(await add('billing'), '409 database_exists');
  t.equal(await add('nothing'), '404 no_such_blueprint');
  t.match(await add('plain'), /^400 .*control workspace/);
  await account.post('/tenants/acme/suspend');
  t.match(await refusal('DELETE', '/tenants/acme/databases/billing'), /^409 .*suspended; resume it/);
  await account.post('/tenants/acme/resume');
});

t.test('a removed database is gone, and its last backup has every acknowledged write', async (t) => {
  const tenant = await account.get('/tenants/acme');
  const [billing, shop] = [urlOf(tenant, 'billing'), urlOf(tenant, 'shop')];
  const physical = await node.physicalUrl(billing);
  const [writer, acknowledged] = [await connect(billing), [] as string[]];
  const writing = (async () => {
    for (;;) {
      await writer.query('INSERT INTO notes (body) VALUES ($1)', [`${acknowledged.length}`]);
      acknowledged.push(`${acknowledged.length}`);
    }
  })().catch(() => {});
  await until('it writes', () => acknowledged.length > 0);
  const { status, storage_path } = await account.delete('/tenants/acme/databases/billing');
  await writing;
  t.equal(status, 'removed');
  await t.rejects(notes(billing), { code: '28P01' });
  await until('it is dropped', () =>
    query(physical, 'SELECT').then(
      () => false,
      () => true,
    ),
  );
  t.equal(await refusal('DELETE', '/tenants/acme/databases/shop'), '409 only_database');
  t.match(await refusal('DELETE', '/tenants/acme/databases/billing'), /^404 /);

  const { backups } = await account.get('/tenants/acme/backups');
  t.match(backups.slice(0, 2), [{ type: 'pre_removal', storage_path }, { blueprint: 'shop' }]);
  for (const path of ['rollback', 'backups/verify'])
    t.equal(await refusal('POST', `/tenants/acme/${path}`, { storage_path }), '409 database_removed');
  await query(shop, "INSERT INTO notes (body) VALUES ('later')");
  t.same((await account.post('/tenants/acme/rollback', { storage_path: backups[1].storage_path })).blueprints, [
    'shop',
  ]);
  await account.tenantBecomes('acme', 'ready');
  t.same(await notes(shop), []);

  const again = urlOf(await account.post('/tenants/acme/databases', { blueprint: 'billing' }), 'billing');
  t.same(await notes(again), []);
  await t.rejects(notes(billing), { code: '28P01' }, 'the old password stays dead');
  await account.post('/tenants/acme/rollback', { storage_path, blueprint: 'billing' });
  await account.tenantBecomes('acme', 'ready');
  t.same((await notes(again)).slice(0, acknowledged.length), acknowledged);
});

t.test('when the backup fails, the database is kept and serves again', async (t) => {
  const url = urlOf(await account.get('/tenants/acme'), 'billing');
  const before = await notes(url);
  await node.catalog("ALTER TABLE backups ADD CONSTRAINT never CHECK (status <> 'completed') NOT VALID");
  t.equal(await refusal('DELETE', '/tenants/acme/databases/billing'), '409 removal_failed');
  await node.catalog('ALTER TABLE backups DROP CONSTRAINT never');
  t.same(await notes(url), before);
});

t.test('a level 2 database brings a server of its own, which goes with it', async (t) => {
  await account.tenant('big', 'shop');
  const servers = postmastersIn(node.dataDir).length;
  const added = await account.post('/tenants/big/databases', { blueprint: 'billing', isolation_level: 2 });
  t.same(await notes(urlOf(added, 'billing')), []);
  t.equal(postmastersIn(node.dataDir).length, servers + 1);
  await account.delete('/tenants/big/databases/billing');
  await until('the server goes', () => postmastersIn(node.dataDir).length === servers);
  t.same(await notes(urlOf(added, 'shop')), []);
});
