import { rmSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { mapLimited } from '../../../shared/concurrency.js';
import { NOTES, read, write } from '../../backups/shop.js';
import { Visitor } from '../../browser/visitor.js';
import { startBrowser } from '../../support/browser.js';
import { query, startPostgres } from '../../support/postgres.js';
import { startTenantry } from '../../support/tenantry.js';
import { until } from '../../support/wait.js';
import { leftovers, pauseAt } from '../../tenants/faults.js';
import { evacuationEnds, gauge, operatorAt, outageShows } from './rig.js';

const TENANTS = 50;

const [node, lost] = await Promise.all([startTenantry(t, { errorsExpected: true }), startPostgres()]);
const { operator } = node;
const shell = operatorAt(node);
const [first] = (await operator.get('/servers')).servers;
const { id } = await operator.post('/servers', { url: lost.url });
const path = `/servers/${id}`;

// So that everything is made on the server that will be lost.
await operator.post(`/servers/${first.id}/drain`);
const account = await node.signUp();
const shop = await account.workspace('shop', { ddl: NOTES });
const plain = await account.workspace('plain', { mode: 'control', ddl: NOTES });
const main = await account.get(`/projects/${account.projectId}/branches/main`);
await query(main.database_url, NOTES);
const tenants = [await account.tenant('t0', 'shop')];
const later = Array.from({ length: TENANTS - 1 }, (_, n) => `t${n + 1}`);
tenants.push(...(await mapLimited(later, 3, (name) => account.tenant(name, 'shop'))));
const urls = [...tenants.map(({ url }) => url), shop.url, plain.url, main.database_url];
const nameOf = (url: string) => new URL(url).pathname.slice(1);
await mapLimited(urls, 4, (url) => write(url, nameOf(url)));
await account.post('/tenants/t1/suspend');
await account.delete('/tenants/t2');
const beforeBackups = new Date();
await operator.post('/backups');
await until('all is backed up', async () => (await operator.get('/backups?kind=catalog&status=completed')).count);
const [damaged] = (await account.post('/tenants/t3/backup')).paths;
rmSync(join(node.dataDir, 'backups', damaged));

await query(shop.url, 'ALTER TABLE notes ADD tag text');
await account.deploy('shop');
await query(shop.url, 'ALTER TABLE notes ADD pending int');
await account.get('/workspaces/shop/diff');
await write(tenants[0].url, 'after the backup');
const young = await account.tenant('young', 'shop');
const [oldLogin, oldCopy] = [await node.physicalUrl(urls[0], 'write'), await node.physicalUrl(urls[0])];

t.test('a server that answers is not evacuated', async (t) => {
  t.match(await operator.call('POST', `${path}/evacuate`, {}), { status: 409, body: { reason: 'server_answers' } });
  t.equal((await operator.call('GET', `${path}/evacuation`)).status, 404);
});

t.test('the API, the metrics, the dashboard and doctor say that it is down', async (t) => {
  await lost.stop('immediate');
  await outageShows(node, id, 'down');
  t.has(await operator.get(path), { reachable: false, tenants: TENANTS + 1, workspaces: 2, branches: 1 });
  t.match(await account.get('/tenants/t0'), { status: 'ready', databases: [{ reachable: false }] });
  t.equal(await gauge(node, 'tenantry_servers_unreachable', 'shared'), 1);
  t.equal(await gauge(node, 'tenantry_databases_unreachable', 'tenant'), TENANTS + 1);
  t.match(await shell.attempt('doctor'), { code: 1, stdout: new RegExp(`fail +Servers.*servers evacuate ${id}`) });

  const visitor = await Visitor.loggedIn(t, await startBrowser(t), account);
  await visitor.open('tenants/t0');
  await visitor.seesStatus('Unreachable');
  await visitor.sees(/This affects 51 tenants, workspace plain, workspace shop, and branch main/);
  visitor.takeProblems();
});

t.test('a verification that meets the outage waits, and does not blame the backup', async (t) => {
  const [{ storage_path, backup_id }] = (await account.get('/tenants/t4/backups')).backups;
  const [{ id }] = await node.catalog(
    `INSERT INTO backup_verifications (backup_id, route_id, key, status, manual)
     SELECT $1, id, $2, 'queued', true FROM routes WHERE name = 'shop__t4'
     ON CONFLICT (backup_id, route_id) DO UPDATE SET manual = true,
       status = CASE backup_verifications.status WHEN 'running' THEN 'running' ELSE 'queued' END RETURNING id`,
    [backup_id, storage_path],
  );
  const tried =
    "SELECT status, error FROM backup_verifications WHERE id = $1 AND (queued_at > now() OR status = 'finished')";
  t.same(await until('it has been tried', async () => (await node.catalog(tried, [id]))[0]), {
    status: 'queued',
    error: null,
  });
  t.equal((await account.get('/tenants/t4')).last_error, undefined);
});

t.test('rollback, move and drain are refused, and name the way out', async (t) => {
  const [{ storage_path }] = (await account.get('/tenants/t0/backups')).backups;
  const refusal = { status: 503, body: { reason: 'server_unreachable', error: /tenantry servers evacuate/ } };
  t.match(await account.call('POST', '/tenants/t0/rollback', { storage_path }), refusal);
  t.match(await account.call('PATCH', '/tenants/t0/isolation', { blueprint: 'shop', isolation_level: 2 }), refusal);
  t.match(await operator.call('POST', `${path}/drain`, {}), refusal);
  t.equal((await account.get('/tenants/t0')).status, 'ready');
});

t.test('a dry run says how old each database would be, and changes nothing', async (t) => {
  t.match(await operator.call('POST', `${path}/evacuate`, {}), { status: 409, body: { reason: 'no_successor' } });
  await operator.delete(`/servers/${first.id}/drain`);
  const { databases } = await shell.json(`servers evacuate ${id} --dry-run`);
  t.equal(databases.filter(({ as_of }) => as_of && new Date(as_of) >= beforeBackups).length, urls.length);
  t.match(
    databases.filter(({ as_of }) => !as_of),
    { length: 1, 0: { name: 'shop__young', status: 'left' } },
  );
  t.match(await shell.attempt(`servers evacuate ${id}`), {
    stderr: /to 53 databases since the last backup is lost.* 1 database with no usable backup will be left/,
  });
  t.has(await operator.get(path), { status: 'active', evacuated_at: null });
});

t.test('one command has them serving on their old connection strings, despite kill -9', async (t) => {
  const pause = await pauseAt(node, { on: 'UPDATE OF database_id ON routes', when: "NEW.name = 'shop__t20'" });
  const command = shell.attempt(`servers evacuate ${id} --yes`);
  await pause.reached();
  await node.kill();
  await pause.release();
  await node.start();
  const { code, stdout, stderr } = await command;
  t.match({ code, stderr }, { code: 1, stderr: /--accept-losses/ });
  t.match(stdout, /shop__t0 +rebuilt +\d{4}-\d\d-\d\d [\d:]+Z +\d+ (s|min)\n/);
  t.match(stdout, /shop__t3 +rebuilt .*is missing from the backup store/, 'an earlier backup stands in');
  t.match(stdout, /shop__young +left +It has no backup/);

  const statuses = ['t0', 't1', 't2'].map(async (name) => (await account.get(`/tenants/${name}`)).status);
  t.same(await Promise.all(statuses), ['ready', 'suspended', 'deleted']);
  await account.post('/tenants/t1/resume');
  await account.post('/tenants/t2/restore');
  t.same(
    await mapLimited(urls, 4, read),
    urls.map((url) => [nameOf(url)]),
  );
  t.same(await query(urls[0], "INSERT INTO notes (body, tag) VALUES ('new', 'x') RETURNING tag"), [{ tag: 'x' }]);
  t.match(await account.get('/tenants/t0'), {
    last_error: undefined,
    databases: [{ reachable: true, version: '1.2' }],
  });
  t.match((await account.get('/tenants/young')).databases, [{ reachable: false }]);
  t.has(await operator.get(path), { status: 'draining', tenants: 1 });
  const { events } = await account.get(`/projects/${account.projectId}/audit?event=tenant.evacuated`);
  t.equal(events.length, TENANTS);
  await until('nothing half-made is left', async () => (await leftovers(node)).length === 0);
});

t.test('with accept_losses a tenant that has no backup is made anew', async (t) => {
  await operator.post(`${path}/evacuate`, { accept_losses: true });
  t.equal((await evacuationEnds(node, id)).status, 'completed');
  t.same(await query(young.url, 'SELECT tag FROM notes'), []);
  t.match(await account.get('/tenants/young'), { status: 'ready', last_error: /made anew/ });
  t.has(await operator.get(path), { status: 'drained', tenants: 0, workspaces: 0, branches: 0 });
  t.equal(await gauge(node, 'tenantry_servers_unreachable', 'shared'), 0);
  t.match((await shell.attempt('doctor')).stdout, /^ok +Servers +1 reachable/m);
});

t.test('the workspace has its later changes, and goes on capturing', async (t) => {
  await query(shop.url, 'ALTER TABLE notes ALTER pending SET DEFAULT 1');
  const { changes } = await account.get('/workspaces/shop/diff');
  t.match(changes, { length: 2, 0: { statement: /ADD pending/ }, 1: { statement: /DEFAULT 1/ } });
  t.equal((await account.deploy('shop', { tenant_ids: ['t0', 't1', 'young'] })).status, 'completed');
});

t.test('when it comes back it is fenced, and its old copies stay', async (t) => {
  await lost.start();
  await until('it is fenced', async () => (await operator.get(path)).fenced);
  await t.rejects(write(oldLogin, 'stale'), { code: '28000' });
  await t.rejects(write(oldCopy, 'stale'), { code: '25006' });
  t.same(await read(urls[0]), ['shop__t0', 'new']);
  t.equal((await operator.call('DELETE', `${path}/drain`)).status, 409);
  await account.delete('/tenants/t0?hard=true');
  t.match(await operator.call('DELETE', path), { status: 409, body: { reason: 'server_has_old_copies' } });
  await operator.delete(`${path}?force=true`);
  t.same(await read(oldCopy), ['shop__t0', 'after the backup']);
});
