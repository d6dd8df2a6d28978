import t from 'tap';
import { operate, verify } from '../../../backups/shop.js';
import { until } from '../../../support/wait.js';
import { crashAt, type Step } from '../../../tenants/faults.js';
import { connect, physicalUrl, query, startNode } from '../support.js';
import { CHANGES } from './corpus.js';
import { nothingIsLeft, startCopies } from './rig.js';

const node = await startNode(t, { errorsExpected: true, env: { TENANTRY_BACKUP_EVERY_HOURS: '0' } });
const account = await node.signUp();
const { blueprint, run, contents, write, tenant, settled } = await startCopies(node, account);
const branches = `/projects/${account.projectId}/branches`;
const backUp = async (id: string) => (await account.post(`/tenants/${id}/backup`)).paths[0];

const NAMING: Step = { on: 'UPDATE OF name ON databases' };
const SWITCHING: Step = { on: 'UPDATE OF database_id ON routes' };

const acme = await tenant('acme', { corpus: true });
const original = await contents(acme);
const backup = await backUp('acme');
const small = await tenant('small');

t.test('a backup is verified, and a rollback brings all of it back under the same name', async (t) => {
  t.match(await verify(account, 'acme', backup), { verified_at: String, verify_error: null });
  await run(
    acme,
    `${CHANGES}; DROP VIEW a_top; CREATE TABLE a_top (id int); DROP TRIGGER z_first; ALTER DATABASE COLLATE latin1_bin`,
  );
  t.equal((await operate(account, 'acme', 'rollback', { storage_path: backup })).last_error, undefined);
  t.strictSame(await contents(acme), original);
  t.equal(new URL(await physicalUrl(node, acme)).pathname, new URL(acme).pathname);
  await nothingIsLeft(node);
});

t.test('a swap that fails leaves the tenant as it was, and one that is killed is finished', async (t) => {
  await run(small, 'CREATE TRIGGER loud BEFORE INSERT ON ledger FOR EACH ROW SET NEW.entry = upper(NEW.entry)');
  await write(small, 'early');
  const [early, storage_path] = [await contents(small), await backUp('small')];
  const change = () =>
    run(
      small,
      `CREATE TABLE added (id bigint, FOREIGN KEY (id) REFERENCES ledger (id)); CREATE VIEW seen AS SELECT * FROM added;
       CREATE TRIGGER more BEFORE INSERT ON added FOR EACH ROW SET NEW.id = 1; INSERT INTO added VALUES (5)`,
    );
  const rollBack = () => account.post('/tenants/small/rollback', { storage_path });
  await change();
  const late = await contents(small);

  await node.catalog(`CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''refused''; END';
    CREATE TRIGGER refuse BEFORE UPDATE OF name ON databases EXECUTE FUNCTION refuse()`);
  await rollBack();
  t.match(await account.tenantBecomes('small', 'ready'), { last_error: /nothing was changed: refused/ });
  t.strictSame(await contents(small), late);

  // Killed while its triggers are gone and its RENAME waits; every later try fails.
  const direct = await physicalUrl(node, small);
  const reader = await connect(direct);
  await reader.query('CREATE TABLE untriggered (id int)');
  const later = await contents(small);
  await reader.query('BEGIN');
  await reader.query('SELECT * FROM untriggered');
  await rollBack();
  const renaming = "SELECT 1 FROM information_schema.PROCESSLIST WHERE INFO LIKE 'RENAME TABLE%'";
  await until('the swap waits', async () => (await query(direct, renaming)).length);
  await node.kill();
  await reader.end();
  await node.start();
  t.match(await account.tenantBecomes('small', 'ready'), { last_error: /nothing was changed/ });
  t.strictSame(await contents(small), later);
  await node.catalog('DROP FUNCTION refuse CASCADE');

  for (const step of [NAMING, { ...SWITCHING, atCommit: true }]) {
    await crashAt(node, step, rollBack);
    await settled('small');
    t.strictSame(await contents(small), early, step.on);
    await change();
  }
  await nothingIsLeft(node);
});

t.test('a view that no longer works outlasts a swap that fails, and one that succeeds names it', async (t) => {
  const url = await tenant('frail');
  const storage_path = await backUp('frail');
  await run(url, 'CREATE TABLE gone (id int); CREATE VIEW broken AS SELECT id FROM gone; DROP TABLE gone');
  const views = () => query(url, "SHOW FULL TABLES WHERE Table_type = 'VIEW'");
  await node.catalog(`CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''refused''; END';
    CREATE TRIGGER refuse BEFORE UPDATE OF name ON databases EXECUTE FUNCTION refuse()`);
  t.match(await operate(account, 'frail', 'rollback', { storage_path }), { last_error: /nothing was changed/ });
  t.equal((await views()).length, 1);
  await node.catalog('DROP FUNCTION refuse CASCADE');
  t.match(await operate(account, 'frail', 'rollback', { storage_path }), { last_error: /is complete.*view `broken`/ });
  t.same(await views(), []);
});

t.test('a branch is made from a tenant, a backup or a workspace, and is reset on its server', async (t) => {
  const branch = async (name: string, from: object) =>
    (await account.post(branches, { name, from })).database_url as string;
  await run(acme, CHANGES);
  const past = await branch('past', { backup });
  t.match(past, /^mysql:.*\/past_branch$/);
  t.strictSame(await contents(past), original);

  const live = await branch('live', { tenant: 'acme' });
  t.strictSame(await contents(live), await contents(acme));

  const draft = await branch('my-draft', { workspace: blueprint.name });
  const place = await physicalUrl(node, draft);
  await run(draft, 'CREATE VIEW extra AS SELECT 1 AS one');
  await write(blueprint.url, 'sample');
  t.has(await account.post(`${branches}/my-draft/reset`), { status: 'active', database_url: draft });
  await until('its hold has ended', async () => (await node.catalog('SELECT FROM routes WHERE held')).length === 0);
  t.strictSame(await contents(draft), await contents(blueprint.url));
  t.equal(await physicalUrl(node, draft), place);
  for (const name of ['past', 'live', 'my-draft']) await account.delete(`${branches}/${name}`);
  await nothingIsLeft(node);
});
