import t from 'tap';
import { backupsOf, operate } from '../backups/shop.js';
import { columnsOf, values } from '../blueprints/fixtures.js';
import { query } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { crashAt } from '../tenants/faults.js';
import { LEDGER, newFleet } from './fleet.js';

const node = await startTenantry(t);
const account = await node.signUp();

t.test('a history that still lists a withdrawn migration is named, until its row goes', async (t) => {
  const app = await newFleet(account, `${LEDGER}; CREATE TABLE schema_migrations (version text)`);
  await app.run("ALTER TABLE t ADD paid bool; INSERT INTO schema_migrations VALUES ('5')");
  await app.deploy();
  await app.withdraw('1.2');
  await app.run('ALTER TABLE t DROP paid');
  await app.decide('dismiss');
  t.match((await app.diff()).warnings, [/history will list the migration of "ALTER TABLE t ADD paid bool"/]);
  await app.run("DELETE FROM schema_migrations WHERE version = '5'");
  t.same((await app.diff()).warnings, []);
  await app.run('ALTER TABLE t ADD paid bool');
  t.notMatch((await app.deploy()).warnings.join(), 'ADD paid', 'what is queued again is not said to be left out');
  t.same(await values(app.a.url, 'TABLE schema_migrations'), []);
});

t.test('a constraint that fails on the canary is withdrawn, and the next version goes on', async (t) => {
  const app = await newFleet(account);
  await query(app.a.url, 'INSERT INTO t SELECT * FROM t');
  await app.run('ALTER TABLE t ADD UNIQUE (amount, note)');
  const failed = await app.deploy({ canary: 1 });
  t.match(failed.errors, [/rows are duplicated in \(amount, note\).*23505/]);
  t.notMatch(failed.errors[0], 'five', "no tenant's value shows");

  t.has((await app.withdraw('1.2')).body, { withdrawn: true, latest: '1.1', ahead: [], reverted: [] });
  const { changes } = await app.diff();
  t.match(changes, [{ statement: /UNIQUE/, withdrawn: true }]);
  t.has(await app.tryDeploy(), { status: 409, body: { reason: 'withdrawn_changes' } });
  t.has(await app.tryDeploy({ version: '1.2' }), { status: 409, body: { reason: 'version_withdrawn' } });
  t.has(await account.call('POST', `/deployments/${failed.job_id}/retry`), { status: 409 });
  await account.post(`${app.path}/diff/${changes[0].id}/revert`);
  await app.run('ALTER TABLE t ADD paid bool');
  t.has(await app.deploy(), { status: 'completed', version: '1.3', completed_tenants: 2 });
  await app.tenant('c');
  t.match(await app.drift(), Array(3).fill({ version: '1.3', drifted: false }));

  t.has(await app.withdraw('1.1'), { status: 409, body: { reason: 'not_newest_version' } });
  t.has(await app.withdraw('1.2'), { status: 409, body: { reason: 'version_withdrawn' } });
  t.equal((await app.withdraw('1.9')).status, 404);
  t.has((await app.withdraw('1.3')).body, { latest: '1.1', reverted: { length: 3 } });
  t.has((await app.withdraw('1.1')).body, { latest: '1.0', ahead: [app.a.tenant_id, app.b.tenant_id] });
  t.equal((await app.withdraw('1.0')).status, 409);
});

t.test(
  'a drop on one tenant is withdrawn: the others never run it, and that one goes on after a rollback',
  async (t) => {
    const app = await newFleet(account);
    const { a, b } = app;
    await app.run('ALTER TABLE t DROP note');
    t.has(await app.deploy({ tenant_ids: [a.tenant_id] }), { backup: true });
    t.match((await app.withdraw('1.2')).body, {
      ahead: [a.tenant_id],
      warnings: [/public\.t\.note cannot be restored/],
    });
    await app.run('ALTER TABLE t ADD note text');
    await app.decide('dismiss');
    await app.run('ALTER TABLE t ADD paid bool');
    t.match(await app.deploy(), { version: '1.3', completed_tenants: 1, skipped_tenants: 1 });
    t.strictSame(await app.versions(), ['1.2', '1.3']);
    t.strictSame(await backupsOf(account, b.tenant_id), []);

    const [{ storage_path, type }] = await backupsOf(account, a.tenant_id);
    t.equal(type, 'pre_deploy');
    await operate(account, a.tenant_id, 'rollback', { storage_path });
    for (const { url } of [a, b]) t.strictSame(await query(url, 'TABLE t'), [{ amount: 5, note: 'five', paid: null }]);
  },
);

t.test('the inverse restores names, history rows and settings, and drops nothing that a tenant wrote', async (t) => {
  const app = await newFleet(
    account,
    `${LEDGER}; CREATE TABLE schema_migrations (version text); INSERT INTO schema_migrations VALUES ('1')`,
  );
  const [{ a, b }, c, d] = [app, await app.tenant('c'), await app.tenant('d')];
  await account.post(`${app.path}/settings`, { allow_temp_objects: true });
  await app.run(
    `ALTER TABLE t ALTER amount TYPE numeric; ALTER TABLE t ADD paid bool DEFAULT false, ADD seen timestamptz DEFAULT now();
     ALTER TABLE t RENAME note TO remark; CREATE TABLE tags (id serial PRIMARY KEY); INSERT INTO schema_migrations VALUES ('2')`,
    'CREATE INDEX CONCURRENTLY ON t (amount)',
  );
  t.has(await app.deploy({ backup: false }), { status: 'completed' });
  await query(b.url, 'UPDATE t SET paid = true');
  await query(c.url, 'INSERT INTO tags DEFAULT VALUES');
  await query(d.url, 'INSERT INTO t VALUES (1.5, NULL, NULL, NULL)');
  await account.post(`/tenants/${a.tenant_id}/suspend`);
  t.match((await app.withdraw('1.2')).body, {
    reverted: [a.tenant_id],
    ahead: [b.tenant_id, c.tenant_id, d.tenant_id],
    warnings: [/t\.paid has values/, /tags has rows/, /do not fit integer/],
  });
  await account.post(`/tenants/${a.tenant_id}/resume`);
  t.strictSame(await query(a.url, 'TABLE t'), [{ amount: 5, note: 'five' }]);
  t.strictSame(await values(a.url, 'TABLE schema_migrations'), ['1']);
  await t.rejects(query(a.url, 'CREATE TEMP TABLE scratch ()'), { code: '42501' });
  t.strictSame(await values(b.url, 'SELECT paid FROM t'), [true]);
  t.has((await app.tenant('e')).databases[0], { version: '1.1' });
  t.notOk((await app.drift()).some(({ drifted }) => drifted));
});

t.test('a wrong undo changes nothing; a right one takes tenants back, also those that were left ahead', async (t) => {
  const app = await newFleet(account);
  await app.run('ALTER TABLE t ADD cents int');
  await app.step('UPDATE t SET cents = amount * 100');
  await app.run('ALTER TABLE t DROP amount');
  await app.deploy({ backup: false });
  const undo = ['ALTER TABLE t ADD amount int; UPDATE t SET amount = 2500 / cents', 'ALTER TABLE t DROP cents'];
  const wrong: [unknown, number, RegExp][] = [
    ['ALTER TABEL t', 409, /syntax error/],
    [undo[0], 409, /column public\.t\.cents is extra/],
    [[...undo, 'COMMIT'], 400, /cannot hold COMMIT/],
    ['CREATE ROLE x', 400, /cannot hold CREATE ROLE/],
    [' -- nothing', 400, /must hold a statement/],
    [[1], 400, /undo/],
  ];
  for (const [given, status, error] of wrong)
    t.match(await app.withdraw('1.2', { undo: given }), { status, body: { error } });
  t.has(await app.diff(), { version: '1.2', changes: [] });

  await query(app.b.url, 'UPDATE t SET cents = 0');
  t.match((await app.withdraw('1.2', { undo })).body, { ahead: [app.b.tenant_id], warnings: [/division by zero/] });
  t.strictSame(await query(app.a.url, 'TABLE t'), [{ note: 'five', amount: 5 }]);
  t.strictSame(await columnsOf(app.b.url, 't'), ['note', 'cents']);
  await query(app.b.url, 'UPDATE t SET cents = 500');
  t.strictSame((await app.withdraw('1.2', { undo })).body.ahead, []);
  t.strictSame(await app.versions(), ['1.1', '1.1']);
});

t.test('a tenant with a part of the version goes back from there, also after kill -9', async (t) => {
  const app = await newFleet(account);
  await query(app.b.url, 'INSERT INTO t SELECT * FROM t');
  await app.run(
    'ALTER TABLE t ADD paid bool',
    'CREATE UNIQUE INDEX CONCURRENTLY ON t (amount)',
    'CREATE TABLE tags ()',
  );
  t.has(await app.deploy(), { completed_tenants: 1, failed_tenants: 1 });
  await crashAt(node, { on: 'INSERT ON withdrawals', atCommit: true }, () => app.withdraw('1.2'));
  await until('both are back', async () =>
    (await app.drift()).every(({ version, drifted }) => version === '1.1' && !drifted),
  );
  await query(app.b.url, 'DELETE FROM t');
  await app.decide('keep');
  t.has(await app.deploy(), { status: 'completed', version: '1.3', completed_tenants: 2 });
});
