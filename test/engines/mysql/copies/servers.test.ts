import t from 'tap';
import { archived, command, replaceMachine } from '../../../backups/shop.js';
import { evacuationEnds, outageShows } from '../../../chaos/servers/rig.js';
import { until } from '../../../support/wait.js';
import { crashAt, pauseAt, type Step } from '../../../tenants/faults.js';
import { physicalUrl, query, startMysql, startNode } from '../support.js';
import { CORPUS, contentsOf } from './corpus.js';
import { nothingIsLeft, startCopies } from './rig.js';
import { startWriters } from './writers.js';

const [first, far] = await Promise.all([
  startNode(undefined, { errorsExpected: true, env: { TENANTRY_VERIFY_EVERY_DAYS: '0' } }),
  // The node's own servers have no GTIDs.
  startMysql({ gtid_mode: 'ON', enforce_gtid_consistency: 'ON' }),
]);
let node = first;
t.teardown(() => node.stop());
const { operator } = node;
const account = await node.signUp();
const { blueprint, run, contents, write, entries, now, tenant, move, settled } = await startCopies(node, account);
let server = await operator.post('/servers', { url: far.url, region: 'far' });
const busy = await tenant('busy');
const regionOf = async (id: string) => (await account.get(`/tenants/${id}`)).databases[0].region;
const moveAcross = async () => move('busy', 1, (await regionOf('busy')) === 'far' ? 'local' : 'far');

const HOLDING: Step = { on: 'UPDATE OF held ON routes', when: 'NEW.held' };
const CUTTING_OVER: Step = { on: 'UPDATE OF status ON tenants', when: "NEW.status = 'migrating'" };
const SWITCHING: Step = { on: 'UPDATE OF database_id ON routes' };

async function writeMore(writers: Awaited<ReturnType<typeof startWriters>>) {
  const before = writers.acknowledged.size;
  await until('clients write', () => writers.acknowledged.size > before + 10);
}

t.test('a move under writes gives no error, and starts over if the schema changes', async (t) => {
  const writers = await startWriters([busy, busy, busy]);
  const pause = await pauseAt(node, CUTTING_OVER);
  await moveAcross();
  await pause.reached();
  await run(busy, 'CREATE TABLE late (id int); INSERT INTO late VALUES (1)');
  await pause.release();
  t.match(await settled('busy'), { databases: [{ region: 'far' }] });
  await writeMore(writers);
  t.has(await writers.stop(), { wrong: { length: 0 }, errors: { length: 0 } });
  t.same(await query(busy, 'SELECT id FROM late'), [{ id: 1 }]);
  await nothingIsLeft(node);
});

t.test('a move that is killed at any step goes on, and loses no acknowledged write', async (t) => {
  const writers = await startWriters([busy, busy], 25);
  for (const step of [{ ...HOLDING, atCommit: true }, SWITCHING, { ...SWITCHING, atCommit: true }]) {
    const before = await regionOf('busy');
    await crashAt(node, step, moveAcross);
    await settled('busy');
    t.not(await regionOf('busy'), before, step.on);
    await writeMore(writers);
  }
  t.same((await writers.stop()).wrong, []);
  await nothingIsLeft(node);
});

t.test('a drain moves two tenants at once between the same servers', async (t) => {
  const urls = [await tenant('one', { region: 'far' }), await tenant('two', { region: 'far' })];
  const writers = await Promise.all(urls.map((url) => startWriters([url, url])));
  await operator.post(`/servers/${server.id}/drain`, { region: 'local' });
  await until('it is drained', async () => (await operator.get(`/servers/${server.id}`)).status === 'drained');
  for (const [index, id] of ['one', 'two'].entries()) {
    t.match(await settled(id), { databases: [{ region: 'local' }] });
    t.has(await writers[index].stop(), { wrong: { length: 0 }, errors: { length: 0 } });
  }
  await nothingIsLeft(node);
  await operator.delete(`/servers/${server.id}`);
});

t.test(
  "dead servers' tenants come back from an archive or a backup, and a server that returns is fenced",
  async (t) => {
    const doomed = await startMysql();
    const shared = await operator.post('/servers', { url: doomed.url, region: 'doomed' });
    const shop = await tenant('shop', { region: 'doomed' });
    await write(shop, 'backed up');
    await account.post('/tenants/shop/backup');
    await doomed.stop('immediate');

    server = await operator.post('/servers', { url: far.url, kind: 'dedicated' });
    await query(far.url, 'CREATE DATABASE theirs; CREATE TABLE theirs.t (id int)');
    const bank = await tenant('bank', { isolation_level: 2 });
    await write(bank, 'backed up');
    await account.post('/tenants/bank/backup');
    await write(bank, 'archived');
    await archived(node, 'bank', await now(bank));
    await far.stop('immediate');
    await outageShows(node, shared.id, 'down');
    await operator.post(`/servers/${shared.id}/evacuate`, { region: 'local' });
    t.equal((await evacuationEnds(node, shared.id)).status, 'completed');
    t.same(await query(shop, 'SELECT entry FROM ledger'), [{ entry: 'backed up' }]);
    await operator.delete(`/servers/${shared.id}?force=true`);

    await outageShows(node, server.id, 'down');
    await operator.post(`/servers/${server.id}/evacuate`);
    t.match((await evacuationEnds(node, server.id)).databases, [{ status: 'rebuilt', warnings: { length: 0 } }]);
    t.same(await query(bank, 'SELECT entry FROM ledger'), [{ entry: 'backed up' }, { entry: 'archived' }]);
    await far.start();
    await until('it is fenced', async () => (await operator.get(`/servers/${server.id}`)).fenced);
    await t.rejects(query(far.url + new URL(bank).pathname, 'DELETE FROM ledger'), /read only/);
    await far.stop('immediate');
    await operator.delete(`/servers/${server.id}?force=true`);
    await account.delete('/tenants/bank?hard=true');
  },
);

t.test('a restored installation has its tenants, branches and blueprints', async (t) => {
  // The server is started again after the restore, which empties a MEMORY table.
  await run(busy, `${CORPUS} DELETE FROM in_memory`);
  const branch = await account.post(`/projects/${account.projectId}/branches`, {
    name: 'kept',
    from: { tenant: 'one' },
  });
  const [before, inBranch] = [await contents(busy), await entries(branch.database_url)];
  const { created_at } = (await node.catalog('SELECT now() AS created_at'))[0];
  await operator.post('/backups');
  const done = "SELECT FROM backups WHERE kind = 'catalog' AND status = 'completed' AND taken_at > $1";
  await until('it is done', async () => (await node.catalog(done, [created_at])).length);

  node = await replaceMachine(node);
  t.match(await command(node, ['restore']), { code: 0 });
  await node.start();
  t.strictSame(await contentsOf(await physicalUrl(node, busy, 'owner')), before);
  t.equal((await query(branch.database_url, 'SELECT entry FROM ledger')).length, inBranch.length);
  t.equal((await account.tenant('new', blueprint.name)).status, 'ready');
});
