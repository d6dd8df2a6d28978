import t from 'tap';
import { newBlueprint } from '../blueprints/fixtures.js';
import { pgBinOf } from '../support/majors.js';
import { query, startPostgres } from '../support/postgres.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';

const [node, older, second] = await Promise.all([
  startTenantry(t, { env: { TENANTRY_PG_BIN: pgBinOf(18) } }),
  startPostgres({}, { pgBin: pgBinOf(15) }),
  startPostgres({}, { pgBin: pgBinOf(18) }),
]);
const account = await node.signUp();
const server = await node.operator.post('/servers', { url: older.url, region: 'old', kind: 'shared' });
type App = Awaited<ReturnType<typeof newBlueprint>>;

const onOlder = (app: App) => account.tenant(`${app.name}-old`, app.name, { region: 'old' });
const differences = async (app: App) => (await app.drift()).flatMap((each) => each.error ?? each.differences);

async function rollBack({ tenant_id }: { tenant_id: string }) {
  const { paths } = await account.post(`/tenants/${tenant_id}/backup`);
  await account.post(`/tenants/${tenant_id}/rollback`, { storage_path: paths[0] });
  await account.tenantBecomes(tenant_id, 'ready');
}

const REPRINTED = `CREATE TABLE t (id int, code varchar(9) CHECK (code IN ('a', 'b')), tags varchar[],
    known bool GENERATED ALWAYS AS (code NOT IN ('x', 'y') AND id BETWEEN 1 AND 9) STORED);
  CREATE VIEW kinds AS SELECT * FROM (SELECT id, 'a' AS kind FROM t UNION ALL SELECT id, 'b' FROM t) x;
  CREATE VIEW above AS SELECT kind, NULL AS nothing, 1.5 AS n FROM kinds UNION SELECT 'c', NULL, 2;
  CREATE MATERIALIZED VIEW counted AS SELECT 'a' AS kind, 1 AS n UNION ALL SELECT 'b', -1;
  CREATE INDEX ON counted (kind);
  CREATE INDEX ON t (id) WHERE code::char(2) IN ('a', 'b');
  CREATE POLICY picked ON t USING (code IN (SELECT 'a' UNION SELECT 'b'));
  CREATE FUNCTION pairs() RETURNS TABLE (k text) BEGIN ATOMIC SELECT 'a' UNION ALL SELECT 'b'; END;
  CREATE TABLE parted (code varchar(3)) PARTITION BY LIST ((code IN ('a', 'b')));
  GRANT ALL ON t, parted TO PUBLIC; GRANT INSERT (id) ON t TO PUBLIC`;

t.test('literals that read the clock deploy with no drift, and another date is still drift', async (t) => {
  const app = await newBlueprint(account, 'CREATE TABLE t (id int)');
  const tenant = await app.tenant();
  await app.run(`ALTER TABLE t ADD made timestamptz DEFAULT 'now()', ADD at time DEFAULT 'now',
      ADD span tstzrange DEFAULT '[now,)', ADD CHECK (made < 'tomorrow');
    CREATE VIEW recent AS SELECT id, 'a' AS k FROM t WHERE made > timestamp 'now' UNION ALL SELECT 1, 'b';
    CREATE DOMAIN stamp timestamp DEFAULT 'NOW'`);
  t.has(await app.deploy(), { status: 'completed', warnings: [] });
  await app.run('ALTER TABLE t RENAME made TO created');
  t.has(await app.deploy(), { status: 'completed', version: '1.3' });
  await onOlder(app);
  await rollBack(tenant);
  t.strictSame(await differences(app), []);
  await query(await node.physicalUrl(tenant.url), "ALTER TABLE t ALTER created SET DEFAULT '2001-01-01'");
  t.match(await differences(app), [/default of public\.t\.created is .*2001-01-01/]);
});

t.test('what a dump or another major prints differently is no drift, and a real difference is quoted', async (t) => {
  const app = await newBlueprint(account, REPRINTED);
  const [tenant, old] = [await app.tenant(), await onOlder(app)];
  await Promise.all([rollBack(tenant), rollBack(old)]);
  t.strictSame(await differences(app), []);
  const { region } = tenant.databases[0];
  const home = region ?? (await account.get('/regions')).regions.find(({ is_default }) => is_default).zone;
  await account.patch(`/tenants/${old.tenant_id}/isolation`, { blueprint: app.name, isolation_level: 1, region: home });
  t.notOk((await account.tenantBecomes(old.tenant_id, 'ready')).last_error);
  t.strictSame(await differences(app), [], 'after a move from 15 to 18');

  const padding = Array.from({ length: 30 }, (_, n) => `id + ${n} AS c${n}`).join(', ');
  await app.run(`CREATE VIEW wide AS SELECT ${padding} FROM t WHERE id > 111`);
  await app.deploy();
  await query(
    await node.physicalUrl(tenant.url),
    `CREATE OR REPLACE VIEW wide AS SELECT ${padding} FROM t WHERE id > 222`,
  );
  t.match(await differences(app), [/^view public\.wide is "….* > 222;", not "….* > 111;"$/]);
});

t.test("a deployed function's partitions are no drift, but a table made by hand is", async (t) => {
  const app = await newBlueprint(
    account,
    `CREATE TABLE log (id serial, day int NOT NULL, PRIMARY KEY (id, day)) PARTITION BY LIST (day);
     CREATE INDEX ON log (day); CREATE TABLE log_0 PARTITION OF log FOR VALUES IN (0);
     CREATE FUNCTION rotate(day int) RETURNS void LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
       EXECUTE format('CREATE TABLE log_%s PARTITION OF log FOR VALUES IN (%1$s)', day);
       EXECUTE format('DROP TABLE log_%s', day - 1); END $$`,
  );
  const tenant = await app.tenant();
  await query(tenant.url, 'SELECT rotate(1)');
  await app.run('ALTER TABLE log ADD note text DEFAULT 1');
  await app.deploy();
  t.strictSame(await differences(app), []);
  await query(await node.physicalUrl(tenant.url), 'CREATE TABLE by_hand ()');
  t.strictSame(await differences(app), ['table public.by_hand is extra']);
});

t.test('sealing names the servers that cannot run a version', async (t) => {
  const used = await newBlueprint(account, 'CREATE TABLE t (id uuid)');
  await onOlder(used);
  await used.run('ALTER TABLE t ALTER id SET DEFAULT uuidv7()');
  const names = RegExp(`${server.id} in old \\(PostgreSQL 15\\).*uuidv7`);
  t.match(await used.tryDeploy(), { status: 409, body: { reason: 'unsupported_on_server', error: names } });
  t.has(await used.diff(), { version: '1.1' });

  const unused = await newBlueprint(account, 'CREATE TABLE t (id uuid DEFAULT uuidv7())');
  t.match(await unused.deploy(), { status: 'completed', warnings: [names] });
  const databases = [{ blueprint: unused.name, region: 'old' }];
  t.match(await account.call('POST', '/tenants', { tenant_id: 'never', databases }), {
    status: 409,
    body: { reason: 'unsupported_on_server', error: /uuidv7/ },
  });
  await node.operator.post('/servers', { url: second.url, region: 'old', kind: 'shared' });
  for (const id of ['a', 'b', 'c']) await account.tenant(`elsewhere-${id}`, unused.name, { region: 'old' });
  t.match(await unused.drift(), Array(3).fill({ drifted: false }), 'a server of the region that can run it is found');
});

t.test("the diff knows the locks of PostgreSQL 18's constraints", async (t) => {
  const app = await newBlueprint(account, 'CREATE TABLE t (id int PRIMARY KEY, a int, b int, c int)');
  await app.deploy();
  const cases: [string, RegExp?][] = [
    ['ADD CONSTRAINT n NOT NULL a', /^Holds a long lock[^.]*\.$/],
    ['ADD NOT NULL b', /^Holds a long lock[^.]*\.$/],
    ['ADD NOT NULL c NOT VALID'],
    ['ADD CHECK (a > 0) NOT ENFORCED'],
    ['ADD CONSTRAINT f FOREIGN KEY (a) REFERENCES t NOT ENFORCED'],
    ['ALTER CONSTRAINT f ENFORCED', /long lock/],
    ['ALTER CONSTRAINT f NOT ENFORCED'],
    ['ADD d int CHECK (d > 0)', /long lock/],
    ['ADD e int GENERATED ALWAYS AS (a + 1) VIRTUAL'],
  ];
  await app.run(...cases.map(([clause]) => `ALTER TABLE t ${clause}`));
  const { changes } = await app.diff();
  for (const [index, [clause, warning]] of cases.entries())
    t.match(changes[index].warnings.join(), warning ?? /^$/, clause);
});

t.test('a workspace that a drain has restored elsewhere still seals', async (t) => {
  const third = await startPostgres({}, { pgBin: pgBinOf(18) });
  const app = await newBlueprint(account, REPRINTED);
  await app.deploy();
  const [{ server_id, region }] = await node.catalog(
    `SELECT server_id, region FROM routes JOIN databases d ON d.id = database_id JOIN servers s ON s.id = server_id
     WHERE routes.name = $1`,
    [`${app.name}_workspace`],
  );
  for (const { tenant_id } of (await account.get('/tenants')).tenants)
    await account.delete(`/tenants/${tenant_id}?hard=true`);
  for (const { id } of (await account.get('/workspaces')).workspaces) {
    if (id !== app.name) await until('it is deleted', () => account.delete(`/workspaces/${id}`));
  }
  await node.operator.post('/servers', { url: third.url, region, kind: 'shared' });
  await node.operator.post(`/servers/${server_id}/drain`);
  await until('the workspace has moved', async () => (await node.physicalUrl(app.url)).includes(`:${third.port}/`));
  t.has(await app.deploy(), { version: '1.1', warnings: [] });
  await app.run('ALTER TABLE t ADD more int');
  t.has(await app.deploy(), { version: '1.2', warnings: [] });
});
