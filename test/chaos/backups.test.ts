import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { backupsOf, blockedOn, lockNotes, NOTES, now, read, storedFiles, write } from '../backups/shop.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { leftovers, pauseAt, type Step } from '../tenants/faults.js';

const node = await startTenantry(t, { env: { TENANTRY_BACKUP_EVERY_HOURS: '0' } });
const account = await node.signUp();
await account.workspace('shop', { ddl: NOTES });
const { url } = await account.tenant('acme', 'shop');

const BEFORE_FILLING: Step = { on: 'INSERT ON databases', atCommit: true };
const HOLDING: Step = { on: 'UPDATE ON routes', when: 'NEW.held', atCommit: true };
const BACKING_UP: Step = { on: 'UPDATE ON backups', when: 'NEW.taken_at IS NOT NULL', atCommit: true };
const LISTING: Step = { on: 'UPDATE ON backups', when: "NEW.status = 'completed'", atCommit: true };
const SWITCHING: Step = { on: 'UPDATE ON restores', when: 'NEW.switched' };
const SWITCHED: Step = { ...SWITCHING, atCommit: true };

/** Kills the node at each of these steps of one operation, which starts over or goes on every time. */
async function crashAtEach([first, ...later]: Step[], begin: () => Promise<unknown>) {
  let pause = await pauseAt(node, first);
  await begin();
  for (const step of [...later, undefined]) {
    await pause.reached();
    await node.kill();
    await pause.release();
    if (step) pause = await pauseAt(node, step);
    await node.start();
  }
}

t.test('a backup resumes after kill -9 in its dump, and as it is listed', async (t) => {
  await write(url, 'first');
  const { physical, release } = await lockNotes(node, url);
  const cutOff = account.call('POST', '/tenants/acme/backup').catch(() => {});
  await blockedOn(physical);
  t.same(await backupsOf(account, 'acme'), []);
  await node.kill();
  await Promise.all([cutOff, release()]);
  await crashAtEach([LISTING], () => node.start());
  await until('it is listed', async () => (await backupsOf(account, 'acme')).length === 1);
  t.equal(storedFiles(node).length, 2, 'one dump and its manifest');
});

t.test('a rollback resumes after kill -9 at each step', async (t) => {
  const [{ storage_path }] = await backupsOf(account, 'acme');
  await write(url, 'second');
  await crashAtEach([BEFORE_FILLING, HOLDING, BACKING_UP, SWITCHED], async () => {
    await account.post('/tenants/acme/rollback', { storage_path });
    for (const action of ['backup', 'rollback', 'suspend']) {
      t.equal((await account.call('POST', `/tenants/acme/${action}`, { storage_path })).status, 409);
    }
    t.equal((await account.call('DELETE', '/tenants/acme?hard=true')).status, 409);
    await t.rejects(read(url), { code: '57P03' });
  });
  t.equal((await account.tenantBecomes('acme', 'ready')).last_error, undefined);
  t.same(await read(url), ['first']);
  t.same(
    (await backupsOf(account, 'acme')).map((backup) => backup.type),
    ['pre_rollback', 'manual'],
  );
  await until(
    'nothing is left over',
    async () => (await leftovers(node)).length === 0 && storedFiles(node).length === 4,
  );
});

t.test('a recovery and its undo resume after kill -9', async (t) => {
  const own = await account.tenant('own', 'shop', { isolation_level: 2 });
  await write(own.url, 'good');
  const timestamp = await now(own.url);
  await write(own.url, 'bad');
  await crashAtEach([BEFORE_FILLING, SWITCHED], () => account.post('/tenants/own/recover', { timestamp }));
  t.match(await account.tenantBecomes('own', 'ready'), { last_error: undefined, recovery_undo: { available: true } });
  t.same(await read(own.url), ['good']);
  t.notMatch(readdirSync(join(node.dataDir, 'clusters')).join(), 'replay');

  await crashAtEach([SWITCHING], () => account.post('/tenants/own/recover-undo'));
  t.match(await account.tenantBecomes('own', 'ready'), { last_error: undefined, recovery_undo: { available: false } });
  t.same(await read(own.url), ['good', 'bad']);
});
