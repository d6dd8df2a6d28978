import type { Test } from 'tap';
import type { Rig } from './rig.js';

export function durability(t: Test, { driver, node, account, tenant, settled, startWriter, add, entries, now }: Rig) {
  t.test('a rollback brings a backup back, and can itself be rolled back', async (t) => {
    const backups = async () => (await account.get('/tenants/saved/backups')).backups;
    async function rollBack(storage_path: string) {
      t.match(await account.post('/tenants/saved/rollback', { storage_path }), { status: 'restoring' });
      await settled('saved');
    }
    const url = await tenant('saved');
    await add(url, 'first');
    const [storage_path] = (await account.post('/tenants/saved/backup')).paths;
    t.match(await backups(), [{ type: 'manual', storage_path, version: '1.1' }]);

    await add(url, 'later');
    const open = await driver.connect(url);
    await rollBack(storage_path);
    await open.close();
    await add(url, 'next');
    t.same(await entries(url), ['first', 'next']);

    const replaced = (await backups()).find(({ type }: any) => type === 'pre_rollback');
    await rollBack(replaced.storage_path);
    t.same(await entries(url), ['first', 'later']);
  });

  t.test('a tenant moves to a server of its own under writes, with no error, loss or repeat', async (t) => {
    const url = await tenant('mover');
    const writer = await startWriter(url, 'moving');
    t.teardown(writer.stop);
    await account.patch('/tenants/mover/isolation', { blueprint: 'shop', isolation_level: 2 });
    t.has((await settled('mover')).databases[0], { isolation_level: 2, connection: { connection_string: url } });
    await writer.writesMore();
    t.equal(await writer.stop(), undefined);
    t.same(await entries(url), writer.acknowledged);
  });

  t.test('a tenant on a server of its own is recovered to a time, and the recovery is undone', async (t) => {
    const url = await tenant('own', 'shop', { isolation_level: 2 });
    await add(url, 'good');
    const timestamp = await now(url);
    await add(url, 'bad');
    await account.post('/tenants/own/recover', { timestamp });
    t.has(await settled('own'), { recovery_undo: { available: true } });
    t.same(await entries(url), ['good']);
    await account.post('/tenants/own/recover-undo');
    t.has(await settled('own'), { recovery_undo: { available: false } });
    t.same(await entries(url), ['good', 'bad']);
  });

  t.test('after kill -9, of the node or of its servers too, the next start has every acknowledged write', async (t) => {
    const url = await tenant('survivor');
    for (const victim of ['node', 'servers']) {
      const before = await entries(url);
      const writer = await startWriter(url, victim);
      await node.kill();
      if (victim === 'servers') driver.killServers(node.dataDir);
      await writer.stop();
      await node.start();
      const expected = [...before, ...writer.acknowledged];
      const stored = await entries(url);
      t.same(stored.slice(0, expected.length), expected, victim);
      t.ok(stored.length <= expected.length + 1, 'and at most the one that was under way');
    }
  });
}
