import t from 'tap';
import { query } from '../support/postgres.js';
import { borrowTenantry } from '../support/tenantry.js';
import { columnsOf, newBlueprint, values } from './fixtures.js';

const node = await borrowTenantry(t);
const [staging, production] = await Promise.all([node.signUp(), node.signUp()]);
type App = Awaited<ReturnType<typeof newBlueprint>>;

const bundleOf = async (app: App, account = staging) => (await account.get(`/blueprints/${app.name}/bundle`)).bundle;
const load = (app: App, bundle: unknown) => production.call('POST', `${app.path}/bundle`, { bundle });

async function source() {
  const app = await newBlueprint(staging, "CREATE TYPE mood AS ENUM ('ok'); CREATE TABLE items (n int, old text)");
  await app.deploy();
  return app;
}

t.test('versions arrive with their numbers, data steps, settings, history and roles', async (t) => {
  const [from, to] = [await source(), await newBlueprint(production)];
  t.match(await load(to, await bundleOf(from)), { status: 200, body: { version: '1.1', versions: ['1.1'] } });
  const tenant = await to.tenant();
  await query(tenant.url, "INSERT INTO items VALUES (1, 'kept')");

  await from.run('CREATE TABLE mistake ()');
  await from.deploy();
  await staging.post(`/blueprints/${from.name}/versions/1.2/withdraw`);
  await staging.post(`${from.path}/diff/${(await from.diff()).changes[0].id}/revert`);
  const [owner] = await values(from.url, 'SELECT current_user');
  await from.run(
    'CREATE TABLE schema_migrations (version text, at timestamptz DEFAULT now())',
    "ALTER TYPE mood ADD VALUE 'good'",
    `ALTER TABLE items ADD new text, ADD feels mood DEFAULT 'good'; CREATE TEMP TABLE olds AS SELECT n, old FROM items;
     UPDATE items SET new = olds.old FROM olds WHERE olds.n = items.n; ALTER TABLE items DROP old;
     INSERT INTO schema_migrations VALUES ('1')`,
    'CREATE INDEX CONCURRENTLY ON items (n)',
    `REVOKE DELETE ON items FROM ${String(owner).replace(/owner$/, 'write')}`,
  );
  await staging.post(`${from.path}/settings`, { pool_size: 3 });
  await from.deploy({ transactions: 'as_written' });
  const bundle = await bundleOf(from);
  t.notMatch(JSON.stringify(bundle), String(owner).replace(/_owner$/, ''));
  t.match(await load(to, bundle), { status: 200, body: { version: '1.3', versions: ['1.3'], undeployed_changes: 0 } });
  t.equal(JSON.stringify(await bundleOf(to, production)), JSON.stringify(bundle), 'it exports as it came');
  t.match(await load(to, bundle), { status: 200, body: { versions: [] } });
  t.match(await production.get(`${to.path}/settings`), { settings: { pool_size: 3 }, pending_deploy: false });
  t.strictSame(await columnsOf(to.url, 'items'), ['n', 'new', 'feels']);

  t.has(await to.deploy(), { status: 'completed', version: '1.3', warnings: [] });
  t.strictSame(await query(tenant.url, 'TABLE items'), [{ n: 1, new: 'kept', feels: 'good' }]);
  t.strictSame(await values(tenant.url, 'SELECT version FROM schema_migrations'), ['1']);
  await t.rejects(query(tenant.url, 'DELETE FROM items'), { code: '42501' });
  const { backups } = await production.get(`/tenants/${tenant.tenant_id}/backups`);
  t.ok(
    backups.some(({ type }) => type === 'pre_deploy'),
    'the loss of data is known there too',
  );
  t.match(await production.get(`/blueprints/${to.name}/versions/1.3`), {
    statements: [/CREATE TABLE schema_migrations/],
    settings: { pool_size: 3 },
    transactions: 'as_written',
    withdrawn: false,
  });
  t.has(await staging.get(`/blueprints/${from.name}/versions/1.2`), {
    statements: ['CREATE TABLE mistake ()'],
    withdrawn: true,
  });
  t.has(await production.call('GET', `/blueprints/${to.name}/versions/1.2`), { status: 404 });
  t.has(await production.get(`/blueprints/${to.name}/versions`), { latest: '1.3', total_versions: 3 });

  await to.run('ALTER TABLE items ADD own int');
  t.has(await to.deploy(), { status: 'completed', version: '1.4', warnings: [] }, 'the workspace goes on as any other');
  await to.tenant('b');
  t.match(await to.drift(), [{ drifted: false }, { drifted: false }]);
});

t.test('a workspace that went its own way has diverged', async (t) => {
  const [from, to] = [await source(), await newBlueprint(production)];
  const first = await bundleOf(from);
  await load(to, first);
  await from.run('ALTER TABLE items ADD theirs int');
  await from.deploy();
  const refusal = (error: RegExp) => ({ status: 409, body: { reason: 'diverged', error } });
  await to.run('ALTER TABLE items ADD ours int');
  t.match(await load(to, await bundleOf(from)), refusal(/pending changes/));
  await to.deploy();
  t.match(await load(to, await bundleOf(from)), refusal(/1\.2 has .*ours.* where the bundle's has .*theirs/));
  t.match(await load(to, first), { status: 200, body: { versions: [], warnings: [/ahead of the bundle/] } });
  await production.post(`/blueprints/${to.name}/versions/1.2/withdraw`);
  t.match(await load(to, await bundleOf(from)), refusal(/withdrawn or passed over version 1\.2/));
});

t.test('a wrong bundle is refused, and changes nothing', async (t) => {
  const [from, to] = [await source(), await newBlueprint(production)];
  await load(to, await bundleOf(from));
  for (const change of ['ADD a int', 'ADD UNIQUE (n)']) {
    await from.run(`ALTER TABLE items ${change}`);
    await from.deploy();
  }
  const good = await bundleOf(from);
  const edited = (edit: (bundle: any) => unknown) => {
    const bundle = structuredClone(good);
    edit(bundle);
    return bundle;
  };
  const withLastStep = (fields: object) => edited(({ versions }) => Object.assign(versions[2].steps[0], fields));
  await query(to.url, 'INSERT INTO items VALUES (1), (1)');
  const cases: [unknown, number, RegExp][] = [
    ['text', 400, /bundle/],
    [{ tables: [] }, 400, /not a bundle/],
    [{ ...good, format: 2 }, 400, /newer Tenantry/],
    [edited(({ versions }) => versions.splice(1, 1)), 400, /1\.3 follows 1\.2/],
    [edited(({ versions }) => Object.assign(versions[2].settings, { pool_size: 0 })), 400, /pool_size/],
    [withLastStep({ sql: 'SELECT 1; COMMIT' }), 400, /transaction/],
    [withLastStep({ sql: 'SELECT \0' }), 400, /NUL/],
    [withLastStep({ sql: 'ALTER TABLE nothing ADD n int' }), 409, /version 1\.3 cannot run here.*"nothing"/],
    [withLastStep({ session: { TimeZone: 'No/Where' } }), 409, /No\/Where/],
    [good, 409, /duplicated in \(n\)\. Nothing was changed/],
  ];
  for (const [bundle, status, error] of cases) t.match(await load(to, bundle), { status, body: { error } });
  t.has(await to.diff(), { version: '1.1', changes: [] });
  t.strictSame(await columnsOf(to.url, 'items'), ['n', 'old']);
  await query(to.url, 'DELETE FROM items');
  const both = await Promise.all([load(to, good), load(to, good)]);
  t.strictSame(
    both.flatMap(({ body }) => body.versions),
    ['1.2', '1.3'],
    'two loads at once run it once',
  );
});

t.test('a load that had to commit goes on from there', async (t) => {
  const [from, to] = [await source(), await newBlueprint(production)];
  await load(to, await bundleOf(from));
  await from.run("ALTER TYPE mood ADD VALUE 'good'", "ALTER TABLE items ADD m mood DEFAULT 'good', ADD UNIQUE (n)");
  await from.deploy();
  await query(to.url, 'INSERT INTO items VALUES (1), (1)');
  t.match(await load(to, await bundleOf(from)), { status: 409, body: { error: /needed a commit, and stay/ } });
  await query(to.url, 'DELETE FROM items');
  t.match(await load(to, await bundleOf(from)), { status: 200, body: { versions: ['1.2'] } });
  t.has(await to.deploy(), { version: '1.2' });
});
