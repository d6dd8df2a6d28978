/** The embedded shared server is lost in the middle of other work. The catalog, in a cluster of its own, is not. */
import { renameSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { NOTES, read, write } from '../../backups/shop.js';
import { query, startPostgres } from '../../support/postgres.js';
import { postmastersIn, signal } from '../../support/scratch.js';
import { startTenantry } from '../../support/tenantry.js';
import { until } from '../../support/wait.js';
import { leftovers, pauseAt } from '../../tenants/faults.js';
import { evacuationEnds } from './rig.js';

const [node, far] = await Promise.all([startTenantry(t, { errorsExpected: true }), startPostgres()]);
const { operator } = node;
const account = await node.signUp();
const [{ id }] = (await operator.get('/servers')).servers;
await operator.post('/servers', { url: far.url, region: 'far' });
const shop = await account.workspace('shop', { ddl: NOTES });
const books = await account.workspace('books', { ddl: NOTES });
const [moving, behind] = [await account.tenant('moving', 'shop'), await account.tenant('behind', 'books')];
for (const { url } of [moving, behind]) await write(url, 'kept');
await operator.post('/backups');
await query(books.url, 'ALTER TABLE notes ADD tag text');
await account.deploy('books');
await node.catalog('UPDATE blueprint_versions SET run = true WHERE number = 2');

t.test('the node starts without it, and evacuates it', async (t) => {
  const pause = await pauseAt(node, { on: 'UPDATE OF held ON routes', when: 'NEW.held', atCommit: true });
  await account.patch('/tenants/moving/isolation', { blueprint: 'shop', isolation_level: 1, region: 'far' });
  await pause.reached();
  await node.kill();
  await pause.release();
  const folder = join(node.dataDir, 'clusters', 'shared');
  for (const pid of postmastersIn(folder)) signal(pid, 'SIGQUIT');
  await until('it is down', () => postmastersIn(folder).length === 0);
  renameSync(folder, `${folder}-lost`);
  await node.start();
  t.match(node.output, 'the first shared server is down');

  await operator.post(`/servers/${id}/evacuate`, { region: 'far' });
  t.equal((await evacuationEnds(node, id)).status, 'completed');
  t.has(await operator.get(`/servers/${id}`), { status: 'drained', port: 0 });
  t.same(await read(shop.url), []);
  t.ok((await account.workspace('later')).url, 'new things go elsewhere');
});

t.test('a tenant that was moving serves again, and its move is cleared away', async (t) => {
  t.match((await account.tenantBecomes('moving', 'ready')).databases, [{ region: 'far', reachable: true }]);
  t.same(await read(moving.url), ['kept']);
  await until('nothing is left over', async () => (await leftovers(node, far.url)).length === 0);
});

t.test('a tenant is held before a version that takes a command', async (t) => {
  t.match((await account.get('/tenants/behind')).databases, [{ version: '1.1', held: true }]);
  t.same(await query(behind.url, 'TABLE notes'), [{ id: 1, body: 'kept' }]);
});
