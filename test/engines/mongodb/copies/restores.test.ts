import t from 'tap';
import { archived, command, operate, replaceMachine, verify } from '../../../backups/shop.js';
import { until } from '../../../support/wait.js';
import { crashAt, pauseAt } from '../../../tenants/faults.js';
import { physicalUrl, startNode, withDb } from '../support.js';
import { addCorpus, changeCorpus, contentsOf } from './corpus.js';
import { nothingIsLeft, startCopies } from './rig.js';
import { connectWriter } from './writers.js';

let node = await startNode(undefined, { errorsExpected: true, env: { TENANTRY_BACKUP_EVERY_HOURS: '0' } });
t.teardown(() => node.stop());
const account = await node.signUp();
const { workspaceUrl, direct, contents, write, entries, now, tenant, move, settled } = await startCopies(node, account);
const branches = `/projects/${account.projectId}/branches`;
const branch = async (name: string, from: object) =>
  (await account.post(branches, { name, from })).database_url as string;
const backUp = async (id: string) => (await account.post(`/tenants/${id}/backup`)).paths[0];

const [acme, small] = [await tenant('acme'), await tenant('small')];
await addCorpus(await direct(acme));
const original = await contents(acme);
const backup = await backUp('acme');

t.test('a backup is verified and opens as a branch, and a branch is reset on its server', async (t) => {
  t.match(await verify(account, 'acme', backup), { verified_at: String, verify_error: null });
  t.strictSame(await contents(await branch('past', { backup })), original);

  const draft = await branch('draft', { workspace: 'shop' });
  const place = await direct(draft);
  await withDb(draft, (db) => db.createCollection('extra'));
  await write(workspaceUrl, 'sample');
  t.has(await account.post(`${branches}/draft/reset`), { status: 'active', database_url: draft });
  t.same(await entries(draft), ['sample']);
  t.strictSame(await contents(draft), await contents(workspaceUrl));
  t.equal(await direct(draft), place);
  await account.delete(`${branches}/past`);
});

t.test('a swap that fails leaves the tenant as it was, and one that is killed is finished', async (t) => {
  await write(small, 'early');
  const storage_path = await backUp('small');
  const rollBack = () => account.post('/tenants/small/rollback', { storage_path });
  await write(small, 'late');
  await node.catalog(`CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''refused''; END';
    CREATE TRIGGER refuse BEFORE UPDATE OF name ON databases EXECUTE FUNCTION refuse()`);
  await rollBack();
  t.match(await account.tenantBecomes('small', 'ready'), { last_error: /nothing was changed: refused/ });
  t.same(await entries(small), ['early', 'late']);
  await node.catalog('DROP FUNCTION refuse CASCADE');

  const stray = await connectWriter(await physicalUrl(node, small, 'write'));
  t.teardown(stray.end);
  await stray.begin();
  await stray.insert({ entry: 'uncommitted' });
  await crashAt(node, { on: 'UPDATE OF name ON databases' }, rollBack);
  await settled('small');
  await t.rejects(stray.commit(), { codeName: 'NoSuchTransaction' });
  t.same(await entries(small), ['early']);
  await nothingIsLeft(node);
});

t.test('a move follows every kind of write', async (t) => {
  const source = await direct(acme);
  const pause = await pauseAt(node, { on: 'UPDATE OF status ON tenants', when: "NEW.status = 'migrating'" });
  await move('acme', 2);
  await pause.reached();
  await changeCorpus(source);
  const expected = await contents(acme);
  await pause.release();
  t.match(await settled('acme'), { databases: [{ isolation_level: 2 }] });
  t.not(await direct(acme), source);
  t.strictSame(await contents(acme), expected);
});

t.test('a level 2 tenant is recovered across its own swaps, and from a later base backup', async (t) => {
  const [moved, whenMoved] = [await contents(acme), await now(acme)];
  t.equal((await operate(account, 'acme', 'rollback', { storage_path: backup })).last_error, undefined);
  t.strictSame(await contents(acme), original);
  t.has(await operate(account, 'acme', 'recover', { timestamp: whenMoved }), { last_error: undefined });
  t.strictSame(await contents(acme), moved);
  t.has(await operate(account, 'acme', 'recover-undo'), { last_error: undefined });
  t.strictSame(await contents(acme), original);

  await node.catalog("UPDATE base_backups SET usable_from = usable_from - interval '2 days'");
  await until('there is a second base backup', async () => {
    await node.catalog("UPDATE wal_archives SET checked_at = now() - interval '1 day'");
    return (await node.catalog('SELECT FROM base_backups')).length === 2;
  });
  await changeCorpus(await direct(acme));
  const [expected, timestamp] = [await contents(acme), await now(acme)];
  await write(acme, 'too late');
  await archived(node, 'acme', timestamp);
  t.strictSame(await contents(await branch('then', { tenant: 'acme', timestamp })), expected);
  await account.delete(`${branches}/then`);
  await nothingIsLeft(node);
});

t.test('a restored installation has its tenants, branches and blueprints', async (t) => {
  const before = await contents(acme);
  const draft = (await account.get(`${branches}/draft`)).database_url;
  const { created_at } = (await node.catalog('SELECT now() AS created_at'))[0];
  await node.operator.post('/backups');
  const done = "SELECT FROM backups WHERE kind = 'catalog' AND status = 'completed' AND taken_at > $1";
  await until('it is done', async () => (await node.catalog(done, [created_at])).length);

  node = await replaceMachine(node);
  t.match(await command(node, ['restore']), { code: 0 });
  await node.start();
  t.strictSame(await contentsOf(await physicalUrl(node, acme)), before);
  t.same([await entries(small), await entries(draft), await entries(await tenant('new'))], [['early'], ['sample'], []]);
});
