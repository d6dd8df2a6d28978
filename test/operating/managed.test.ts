/** A server that gives no superuser, as hosted services do. */
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { fieldsText } from '../../cli/terminal/output.js';
import { backupsOf, command, now, operate, verify } from '../backups/shop.js';
import { Visitor } from '../browser/visitor.js';
import { operatorAt } from '../chaos/servers/rig.js';
import { cliUser } from '../cli/user.js';
import { createSource, importEnds } from '../imports/source.js';
import { startBrowser } from '../support/browser.js';
import { pgBinOf } from '../support/majors.js';
import { query, startPostgres, withParts } from '../support/postgres.js';
import { pgProgram, ROOT } from '../support/programs.js';
import { scratchFolder } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';
import { transfersOf } from '../support/transfers.js';
import { until } from '../support/wait.js';
import { everyKindRows } from '../tenants/every-kind.js';
import { LEDGER, startWriters } from '../tenants/writers.js';

const MANUAL = readFileSync(join(ROOT, 'docs/engines/postgres.md'), 'utf8');
const ROLE = /^CREATE ROLE tenantry .*\n.*$/m.exec(MANUAL)![0].replaceAll('tenantry', 'hosted').replace('…', 'secret');

const SCHEMA = `${readFileSync(join(ROOT, 'test/tenants/every-kind.sql'), 'utf8')} ${LEDGER}
  CREATE TABLE secrets (id int PRIMARY KEY, parent int, note text);
  ALTER TABLE secrets ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
  CREATE POLICY clients ON secrets USING (current_user ~ '^td_.*_(read|write|admin)$');
  CREATE TABLE offers (ends timestamptz CONSTRAINT ahead CHECK (ends > now()));
  COMMENT ON CONSTRAINT ahead ON offers IS 'kept'`;

const CONTENTS = `SELECT
  (SELECT json_agg(s ORDER BY id) FROM secrets s) AS secrets, (SELECT count(*)::int FROM guarded) AS guarded,
  (SELECT json_agg(k::text ORDER BY k::text) FROM keyless k) AS keyless, (SELECT count(*)::int FROM trail) AS trail,
  (SELECT json_agg(v::text) FROM "Other".values v) AS values, (TABLE part_count) AS counted,
  (SELECT last_value FROM standalone) AS sequence, (SELECT count(*)::int FROM offers) AS offers,
  (SELECT json_agg(lo_get(oid) ORDER BY oid) FROM pg_largeobject_metadata) AS objects`;

async function startManaged(major: 15 | 18) {
  const server = await startPostgres({ wal_level: 'replica' }, { pgBin: pgBinOf(major) });
  await query(server.url, ROLE);
  return { superuser: server.url, url: withParts(server.url, { username: 'hosted', password: 'secret' }) };
}

for (const major of [15, 18] as const) {
  t.test(`on PostgreSQL ${major}`, async (t) => {
    const managed = await startManaged(major);
    const env = {
      TENANTRY_DATABASE_URL: managed.url,
      TENANTRY_PG_BIN: pgBinOf(major),
      TENANTRY_EXTENSIONS: 'earthdistance',
      TENANTRY_IMPORT_ALLOW: '127.0.0.1/32',
    };
    const node = await startTenantry(t, { env });
    const account = await node.signUp();
    const workspace = await account.workspace('shop', { ddl: SCHEMA });
    const { url } = await account.tenant('acme', 'shop');
    await query(url, `${everyKindRows(1)}; INSERT INTO secrets VALUES (1, 7, NULL)`);
    const user = cliUser({ TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey });
    const contents = async (at = url) => (await query(at, CONTENTS))[0];
    const drift = async () => JSON.stringify((await account.get('/blueprints/shop/drift')).tenants);
    const move = async (isolation_level: number) => {
      const { warnings } = await account.patch('/tenants/acme/isolation', {
        blueprint: 'shop',
        isolation_level,
      });
      const { last_error, databases } = await account.tenantBecomes('acme', 'ready');
      return { warnings: warnings.join(' '), last_error, level: databases[0].isolation_level };
    };

    await t.test('it holds the catalog and tenants, and workspaces go to a server of their own', async (t) => {
      await account.workspace('billing', { mode: 'control' });
      t.match(
        (await node.operator.get('/servers')).servers.map((one) => ({ ...one, capabilities: `${one.capabilities}` })),
        [
          { holds_catalog: true, capabilities: /^tenants$/, tenants: 1, workspaces: 1 },
          { provider: 'local', capabilities: /^workspaces,live_moves,superuser$/, tenants: 0, workspaces: 1 },
        ],
      );
      const pastProxy = await node.physicalUrl(url, 'admin');
      await t.rejects(query(pastProxy, 'CREATE TABLE mine ()'), { code: '42501' });
      await t.rejects(query(withParts(pastProxy, { pathname: 'tenantry_catalog' }), 'SELECT'), { code: '42501' });
    });

    await t.test('a deployment sees the rows that forced row security hides', async (t) => {
      await query(workspace.url, 'ALTER TABLE secrets ADD FOREIGN KEY (parent) REFERENCES secrets');
      await account.post('/workspaces/shop/diff', { statement: "UPDATE secrets SET note = 'filled'" });
      t.match(JSON.stringify(await account.deploy('shop')), /reference to a missing row/);
      await query(url, 'UPDATE secrets SET parent = 1');
      t.equal((await account.deploy('shop')).status, 'completed');
      t.same((await contents()).secrets, [{ id: 1, parent: 1, note: 'filled' }]);
    });

    await t.test('a migration that is a command runs as the owner', async (t) => {
      const migration = 'ALTER TABLE ledger ADD memo text';
      await query(workspace.url, migration);
      await user.text([
        'deploy',
        'shop',
        '--yes',
        '--run',
        `${pgProgram('psql')} -X "$DATABASE_URL" -c '${migration}'`,
      ]);
      t.same(await query(url, 'SELECT memo FROM ledger'), []);
    });

    await t.test('a backup verifies, and a rollback brings all of it back', async (t) => {
      const before = await contents();
      await account.post('/tenants/acme/backup');
      const [{ storage_path }] = await backupsOf(account, 'acme', 'manual');
      t.match(await verify(account, 'acme', storage_path), { status: 'completed' });
      await query(url, everyKindRows(2));
      t.equal((await operate(account, 'acme', 'rollback', { storage_path })).last_error, undefined);
      t.same(await contents(), before);
      t.notMatch(await drift(), /ahead|secrets|guarded/);
      await until(
        'the restored rows are backed up',
        async () => (await backupsOf(account, 'acme', 'daily')).length > 0,
      );
      await query(url, everyKindRows(2));
    });

    await t.test('a branch has all of it too', async (t) => {
      const branch = `/projects/${account.projectId}/branches`;
      await account.post(branch, { name: 'copy', from: { tenant: 'acme' } });
      const { database_url } = await until('it is made', async () => {
        const found = await account.get(`${branch}/copy`);
        return found.status === 'active' && found;
      });
      t.same((await contents(database_url)).objects, (await contents()).objects);
      await account.delete(`${branch}/copy`);
    });

    await t.test("an export loads, and its large objects are the tenant's", async (t) => {
      const { exported, loadFile } = transfersOf(account, 'shop');
      const loaded = await account.tenant('loaded', 'shop');
      t.equal(await loadFile('loaded', await exported('acme'), { accept_differences: true }), undefined);
      t.same((await contents(loaded.url)).objects, (await contents()).objects);
      await account.delete('/tenants/loaded?hard=true');
    });

    await t.test('an import fills a table with forced row security', async (t) => {
      const table =
        'CREATE TABLE items (org text); ALTER TABLE items ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY';
      const connection = await createSource(managed.superuser, 'source', `${table}; INSERT INTO items VALUES ('one')`);
      const { url: source } = await account.workspace('split', { ddl: table });
      const started = await account.post('/workspaces/split/import-data', { connection, routing_field: 'org' });
      t.has(await importEnds(account, started), { status: 'completed', imported_rows: 1 });
      t.match((await account.get('/blueprints/split/drift')).tenants, [{ drifted: false }]);

      await query(source, 'CREATE EXTENSION earthdistance CASCADE');
      const sealed = await account.call('POST', '/deployments', { blueprint_id: 'split' });
      t.match(sealed.body, { reason: 'unsupported_on_server', error: /permission denied to create extension/ });
      await account.delete('/tenants/one?hard=true');
      await account.delete('/workspaces/split');
    });

    await t.test('a move from it and back holds the clients, and loses nothing', async (t) => {
      await query(url, "INSERT INTO offers VALUES (now() + interval '1 ms')");
      const before = await contents();
      t.match((await user.attempt('tenants move acme --level 2')).stderr, /whole copy. Add --yes/);
      const writers = await startWriters([url, url], 50);
      t.match(await move(2), { warnings: /wait for the whole copy/, last_error: undefined, level: 2 });
      t.notMatch(await drift(), /ahead/, 'a superuser keeps a check valid that old rows break');
      t.match(await move(1), { warnings: /wait for the whole copy/, last_error: undefined, level: 1 });
      const { wrong, errors, written } = await writers.stop();
      t.same({ wrong, errors }, { wrong: [], errors: [] });
      t.ok(written > 0);
      t.same(await contents(), before);
      t.match(await drift(), /ahead/, 'here it is NOT VALID');
      await t.rejects(query(url, "INSERT INTO offers VALUES ('2000-01-01')"), { code: '23514' });
    });

    if (major === 18) {
      await t.test('a dedicated one is registered with warnings, and refuses recovery', async (t) => {
        const other = await startManaged(major);
        const added = await operatorAt(node).attempt('servers add --kind dedicated --region far --json', other.url);
        const { id, capabilities, warnings } = JSON.parse(added.stdout);
        t.same(capabilities, ['tenants']);
        t.match(warnings, [/workspaces/, /whole copy/, /point in time/, /NOT VALID/]);
        t.equal(fieldsText({ warnings }).split('\n').length, warnings.length, 'each is shown on a line of its own');
        const visitor = await Visitor.loggedIn(t, await startBrowser(t), account);
        await visitor.open('tenants/acme/manage');
        await visitor.press('Move');
        await visitor.dialog.getByLabel('Region').selectOption('far');
        await visitor.confirm('Start move');
        t.match(await visitor.dialog.textContent(), /whole copy.*keeps no archive/);
        await visitor.confirm('Pause and move');
        await visitor.sees('Now on a dedicated server');
        t.match((await account.get('/tenants/acme')).archive, { status: 'unavailable', window: null });
        const recovery = await account.call('POST', '/tenants/acme/recover', { timestamp: await now(url) });
        t.match(recovery, { status: 400, body: { reason: 'no_archive' } });
        await query(other.superuser, ROLE.replaceAll('hosted', 'second'));
        const changed = await node.operator.call('PATCH', `/servers/${id}`, {
          url: withParts(other.url, { username: 'second' }),
        });
        t.match(changed, { status: 409, body: { reason: 'other_role' } });
      });
    }

    await t.test('the catalog is backed up, and a deleted tenant leaves nothing', async (t) => {
      t.has(await node.operator.post('/backups'), { status: 'completed', failed: 0 });
      if (major === 15) {
        const { url: TENANTRY_DATABASE_URL } = await startManaged(major);
        const copy = join(scratchFolder(), 'backups');
        cpSync(join(node.dataDir, 'backups'), copy, { recursive: true });
        const anew = {
          TENANTRY_DATABASE_URL,
          TENANTRY_DATA_DIR: join(scratchFolder(), 'data'),
          TENANTRY_BACKUP_STORE: copy,
        };
        t.match(await command(node, ['restore'], anew), { code: 0, stdout: /shop__acme: restored as of/ });
      }
      await account.delete('/tenants/acme?hard=true');
      await account.delete('/workspaces/shop');
      await account.delete('/workspaces/billing');
      const ours = "SELECT DISTINCT substring(rolname FROM '^t[df]_[0-9a-f]+') FROM pg_roles WHERE rolname ~ '^t[df]_'";
      const onlyMain = async () => (await query(managed.superuser, ours)).length === 2;
      await until("only the project's main branch and its family have roles", onlyMain, 30_000);
      t.notMatch(node.output, /permission denied|must be (a )?superuser/);
    });
  });
}
