import t from 'tap';
import { backupsOf, now, operate } from '../backups/shop.js';
import { newBlueprint, values } from '../blueprints/fixtures.js';
import { query } from '../support/postgres.js';
import { borrowTenantry } from '../support/tenantry.js';
import { LEDGER, newFleet } from './fleet.js';

const node = await borrowTenantry(t);
const account = await node.signUp();
const AS_IT_WAS = [{ amount: 5, note: 'five' }];
const REPLAYS = [/1\.2 runs the data step "UPDATE t SET amount = 0" again/, /DROP note.*Loses data/];

async function damage(app: Awaited<ReturnType<typeof newFleet>>, fields = {}) {
  await app.step('UPDATE t SET amount = 0');
  await app.run('ALTER TABLE t DROP note');
  return app.deploy(fields);
}

t.test('a rollback warns of what it replays; with keep_version the rows are as they were, and held', async (t) => {
  const app = await newFleet(account);
  const { a, b } = app;
  await account.post(`/tenants/${b.tenant_id}/suspend`);
  const { job_id } = await damage(app);
  await account.post(`/tenants/${b.tenant_id}/resume`);
  const { tenants } = await account.get(`/deployments/${job_id}/tenants`);
  t.match(
    tenants,
    Array(2).fill({ status: 'completed', storage_path: String }),
    'one that caught up later has a backup too',
  );
  const [{ storage_path }] = tenants;

  const rehearsal = await account.post(`/tenants/${a.tenant_id}/rollback`, { storage_path, dry_run: true });
  t.match(rehearsal, { status: 'ready', warnings: REPLAYS });
  t.match(await account.post(`/tenants/${a.tenant_id}/rollback`, { storage_path }), { warnings: REPLAYS });
  t.has((await account.tenantBecomes(a.tenant_id, 'ready')).databases[0], { version: '1.2', held: false });
  const kept = await account.post(`/tenants/${a.tenant_id}/rollback`, { storage_path, keep_version: true });
  t.strictSame(kept.warnings, []);
  t.has((await account.tenantBecomes(a.tenant_id, 'ready')).databases[0], { version: '1.1', held: true });
  t.strictSame(await query(a.url, 'TABLE t'), AS_IT_WAS);

  await app.run('ALTER TABLE t ADD paid bool');
  const passed = await app.deploy();
  t.match(passed, {
    status: 'completed',
    backup: false,
    completed_tenants: 1,
    skipped_tenants: 1,
    warnings: [/-a".*held/],
  });
  await account.post(`/tenants/${a.tenant_id}/suspend`);
  t.match(await account.post(`/tenants/${a.tenant_id}/resume`), { warnings: [/1\.1: it is held/] });
  await app.deploy({ tenant_ids: [a.tenant_id], dry_run: true });
  t.has(await app.databaseOf(a), { version: '1.1', held: true });
  t.has(await app.deploy({ tenant_ids: [a.tenant_id] }), { backup: true, completed_tenants: 1 });
  t.has(await app.databaseOf(a), { version: '1.3', held: false });

  const older = (await app.tryDeploy({ version: '1.2' })).body.deployment;
  t.match(older, { completed_tenants: 0, skipped_tenants: 2, warnings: [/Skipped 2 tenants.*later version/] });
  await account.delete(`/tenants/${b.tenant_id}?hard=true`);
  t.has(await account.get(`/deployments/${job_id}`), { total_tenants: 2, completed_tenants: 2 }, 'the past stays');
});

t.test(
  'a rollback or a recovery of one database leaves the other alone; a recovery keeps its version too',
  async (t) => {
    const [app, other] = [await newFleet(account), await newBlueprint(account, LEDGER)];
    const databases = [{ blueprint: app.name, isolation_level: 2 }, { blueprint: other.name }];
    await account.post('/tenants', { tenant_id: 'two', databases });
    const tenant = await account.tenantBecomes('two', 'ready');
    const [url, otherUrl] = [app, other].map(
      ({ name }) => tenant.databases.find(({ blueprint }: any) => blueprint === name).connection.connection_string,
    );
    const database = async () =>
      (await account.get('/tenants/two')).databases.find(({ blueprint }: any) => blueprint === app.name);
    await query(url, "INSERT INTO t VALUES (5, 'five')");
    const timestamp = await now(url);
    await damage(app, { tenant_ids: ['two'] });
    await query(otherUrl, 'INSERT INTO t VALUES (7)');

    const only = { timestamp, blueprint: app.name };
    t.equal((await account.call('POST', '/tenants/two/recover', { timestamp })).status, 403);
    t.equal((await account.call('POST', '/tenants/two/recover', { timestamp, blueprint: 'none' })).status, 404);
    t.match(await account.post('/tenants/two/recover', { ...only, dry_run: true }), { warnings: REPLAYS });
    t.strictSame(
      (await account.post('/tenants/two/recover', { ...only, timestamp: await now(url), dry_run: true })).warnings,
      [],
    );
    await operate(account, 'two', 'recover', { ...only, keep_version: true });
    t.strictSame(await query(url, 'TABLE t'), AS_IT_WAS);
    t.has(await database(), { version: '1.1', held: true });
    const move = await account.patch('/tenants/two/isolation', {
      blueprint: app.name,
      isolation_level: 1,
      dry_run: true,
    });
    t.match(move.warnings, [/can no longer be undone/, /point in time/]);
    await operate(account, 'two', 'recover-undo');
    t.has(await database(), { version: '1.2', held: false });

    const [{ storage_path }] = await backupsOf(account, 'two', 'pre_deploy');
    await operate(account, 'two', 'rollback', { storage_path, blueprint: app.name, keep_version: true });
    t.strictSame(await query(url, 'TABLE t'), AS_IT_WAS);
    t.strictSame(await values(otherUrl, 'SELECT amount FROM t'), [7]);
  },
);

t.test('resuming, restoring and deleting say what else happened', async (t) => {
  const app = await newFleet(account);
  const path = `/tenants/${app.a.tenant_id}`;
  await account.post(`${path}/suspend`);
  await app.run('ALTER TABLE t ADD CHECK (amount > 9)');
  await app.deploy({ tenant_ids: [app.a.tenant_id] });
  t.match(await account.post(`${path}/resume`), {
    status: 'ready',
    warnings: [/at version 1\.1, not 1\.2: .*check constraint/],
  });

  const branches = `/projects/${account.projectId}/branches`;
  const from = { tenant: app.a.tenant_id, blueprint: app.name };
  await account.post(branches, { name: 'copy', from });
  await account.post(branches, { name: 'bare', from, schema_only: true });
  await account.delete(path);
  t.strictSame((await account.post(`${path}/restore`)).warnings, []);
  await account.post(`${path}/suspend`);
  t.match(await account.delete(path), { warnings: [/branches until you delete them: copy\.$/] });
  t.match(await account.post(`${path}/restore`), { status: 'ready', warnings: [/was suspended/] });
  t.match(await account.delete(`${path}?hard=true`), { warnings: [/: copy\.$/] });
});
