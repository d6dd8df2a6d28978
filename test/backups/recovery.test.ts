import { renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { query, startPostgres } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { pauseAt } from '../tenants/faults.js';
import { archived, archiveUntil, NOTES, noSpareDatabases, now, operate, read, storedFiles, write } from './shop.js';

const node = await startTenantry(t);
const account = await node.signUp();
await account.workspace('crm', { ddl: NOTES });
const shop = await account.workspace('shop', { ddl: NOTES });
const { url } = await account.tenant('acme', 'shop', { isolation_level: 2 });
const atStart = await now(url);

async function recover(id: string, timestamp: string) {
  const tenant = await operate(account, id, 'recover', { timestamp });
  if (tenant.last_error) throw new Error(`${tenant.last_error}\n${node.output}`);
  return tenant;
}
const archiveOf = async (id: string) => (await account.get(`/tenants/${id}`)).archive;

t.test('a time that cannot be recovered to is a 400 that gives the window', async (t) => {
  const { archive, recovery_undo } = await account.get('/tenants/acme');
  t.match(archive, { status: 'ok', error: null });
  t.same(recovery_undo, { available: false, expires_at: null });
  const faults = {
    '2999-01-01T00:00:00Z': /in the future/,
    '2001-01-01T00:00:00+02:00': /before the window/,
    [atStart.slice(0, 19)]: /with a zone/,
    '2026-02-30T00:00:00Z': /RFC 3339/,
    "yesterday'": /RFC 3339/,
  };
  for (const [timestamp, error] of Object.entries(faults)) {
    const { status, body } = await account.call('POST', '/tenants/acme/recover', { timestamp });
    t.match({ status, ...body }, { status: 400, error, window: { earliest: archive.window.earliest } });
    t.match(body.error, archive.window.earliest);
  }
  t.equal((await account.call('POST', '/tenants/acme/recover-undo')).status, 409);
  await account.tenant('small', 'shop');
  for (const action of ['recover', 'recover-undo']) {
    const reply = await account.call('POST', `/tenants/small/${action}`, { timestamp: atStart });
    t.match(reply, { status: 403, body: { code: 'forbidden' } });
  }
});

t.test('recover, undo, and recover again on either side of a recovery', async (t) => {
  await write(url, 'one');
  const afterOne = await now(url);
  await write(url, 'two');
  const afterTwo = await now(url);
  await query(shop.url, 'ALTER TABLE notes ADD tag text');
  await account.deploy('shop');

  const started = await account.post('/tenants/acme/recover', { timestamp: afterOne });
  t.same(started.tenant, { tenant_id: 'acme', status: 'recovering' });
  const { recovery_undo, last_error } = await account.tenantBecomes('acme', 'ready');
  t.equal(last_error, undefined);
  t.same(await query(url, 'SELECT body, tag FROM notes'), [{ body: 'one', tag: null }], 'with the newer schema');
  t.equal(recovery_undo.available, true);
  t.equal(Math.round((Date.parse(recovery_undo.expires_at) - Date.now()) / 3_600_000), 24);

  await write(url, 'other');
  const afterOther = await now(url);
  t.match(await operate(account, 'acme', 'recover-undo'), { recovery_undo: { available: false } });
  t.same(await read(url), ['one', 'two']);

  await recover('acme', afterOther);
  t.same(await read(url), ['one', 'other'], 'what the undo replaced is not lost');
  await archived(node, 'acme', afterOther);
  await recover('acme', afterTwo);
  t.same(await read(url), ['one', 'two']);

  await node.catalog('UPDATE databases SET drop_after = now() WHERE id IN (SELECT database_id FROM recovery_undos)');
  t.equal((await account.call('POST', '/tenants/acme/recover-undo')).status, 409, 'an undo expires');
  await noSpareDatabases(node);
});

t.test('a time after the last commit gives the latest data', async (t) => {
  await write(url, 'last');
  const timestamp = await now(url);
  const pause = await pauseAt(node, { on: 'INSERT ON databases' });
  await account.post('/tenants/acme/recover', { timestamp });
  for (const action of ['recover', 'recover-undo', 'backup', 'suspend']) {
    t.equal((await account.call('POST', `/tenants/acme/${action}`, { timestamp })).status, 409);
  }
  await pause.release();
  t.match(await account.tenantBecomes('acme', 'ready'), { last_error: undefined });
  t.same(await read(url), ['one', 'two', 'last']);
});

t.test('a store that fails shows in the status, and the WAL waits for it', async (t) => {
  const folder = join(node.dataDir, 'backups/tenants');
  renameSync(folder, `${folder}-aside`);
  writeFileSync(folder, '');
  await write(url, 'meanwhile');
  const meanwhile = await now(url);
  await query(url, "DELETE FROM notes WHERE body = 'meanwhile'");
  await archiveUntil(node, 'it fails', async () => (await archiveOf('acme')).status === 'failing');
  t.match((await archiveOf('acme')).error, /backup store cannot be used/);
  t.match((await node.operator.call('GET', '/metrics')).text, /^tenantry_backup_failures\{.*"archive".*\} 1$/m);
  rmSync(folder);
  renameSync(`${folder}-aside`, folder);
  await archived(node, 'acme', meanwhile);
  await until('the status is mended', async () => (await archiveOf('acme')).status === 'ok');
  await recover('acme', meanwhile);
  t.same(await query(url, "DELETE FROM notes WHERE body = 'meanwhile' RETURNING body"), [{ body: 'meanwhile' }]);
});

t.test('old base backups and their WAL are pruned', async (t) => {
  const bases = () => node.catalog('SELECT first_segment FROM base_backups ORDER BY 1');
  const [oldest] = await bases();
  const before = storedFiles(node)
    .filter((key) => key.includes('/archive-'))
    .sort();
  const age = (days: number) =>
    node.catalog('UPDATE base_backups SET usable_from = usable_from - make_interval(days => $1)', [days]);
  await age(2);
  await archiveUntil(node, 'a second base backup is taken', async () => (await bases()).length === 2);
  t.ok(
    before.every((key) => storedFiles(node).includes(key)),
    'nothing within the window goes',
  );
  await age(8);
  await archiveUntil(
    node,
    'the first base backup goes',
    async () => (await bases())[0].first_segment !== oldest.first_segment,
  );
  await until('its files go', () => !storedFiles(node).some((key) => key === before[0] || key === before[1]));
  const timestamp = await now(url);
  await write(url, 'dropped');
  await recover('acme', timestamp);
  t.same(await read(url), ['one', 'two', 'last']);
});

t.test('a registered server: two databases, a failing archive, a lost slot, and nothing left behind', async (t) => {
  const postgres = await startPostgres();
  await node.operator.post('/servers', { url: postgres.url, region: 'far', kind: 'dedicated' });
  const databases = ['crm', 'shop'].map((blueprint) => ({ blueprint, isolation_level: 2, region: 'far' }));
  await account.post('/tenants', { tenant_id: 'far', databases });
  const tenant = await account.tenantBecomes('far', 'ready');
  const urls: string[] = tenant.databases.map((database: any) => database.connection.connection_string);
  for (const url of urls) await write(url, 'good');
  const good = await now(urls[0]);
  for (const url of urls) await write(url, 'bad');
  await archived(node, 'far', good);

  await postgres.stop();
  // A round that the stop cuts off fails in its own words first.
  await archiveUntil(node, 'it says why', async () => /cannot be reached/.test((await archiveOf('far')).error));
  const failing = await archiveOf('far');
  t.equal(failing.status, 'failing');
  // While the server is down, or a round could come first and continue the old archive.
  rmSync(join(postgres.cluster.dataFolder, 'pg_replslot/tenantry_archive'), { recursive: true });
  await postgres.start();
  await archiveUntil(node, 'a new archive has begun', async () => (await archiveOf('far')).status === 'ok');
  const { body } = await account.call('POST', '/tenants/far/recover', { timestamp: failing.window.latest });
  t.match(body.error, /gap/);

  await recover('far', good);
  for (const url of urls) t.same(await read(url), ['good']);

  for (const id of ['far', 'acme']) await account.delete(`/tenants/${id}?hard=true`);
  t.same(await query(postgres.url, 'SELECT slot_name FROM pg_replication_slots'), []);
  await until('no file is left', () => !storedFiles(node).some((key) => key.startsWith('tenants/')));
});
