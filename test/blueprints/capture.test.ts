import knex from 'knex';
import t from 'tap';
import { connect, query, startPostgres } from '../support/postgres.js';
import { pgProgram, psql, run } from '../support/programs.js';
import { borrowTenantry } from '../support/tenantry.js';
import { columnsOf, newBlueprint, values } from './fixtures.js';

const node = await borrowTenantry(t);
const account = await node.signUp();

t.test('each committed statement is queued once, in order, however it came', async (t) => {
  const app = await newBlueprint(account);
  const atomic = `CREATE FUNCTION sign_of(n int) RETURNS text LANGUAGE sql BEGIN ATOMIC SELECT CASE WHEN n < 0 THEN ';' ELSE '+' END; END`;
  const maker = `CREATE FUNCTION make(name text) RETURNS void LANGUAGE plpgsql AS $f$ BEGIN EXECUTE format('CREATE TABLE %I (); COMMENT ON TABLE %1$I IS ''é''', name); END $f$`;
  const sqlMaker = `CREATE FUNCTION make_h() RETURNS void LANGUAGE sql AS 'SELECT 1; CREATE TABLE h ()'`;
  await app.run(
    'CREATE TABLE a (n int); INSERT INTO a VALUES (1); /* ; */ CREATE TABLE b (n int);',
    `DO $$ BEGIN CREATE TABLE c (n int); BEGIN CREATE TABLE undone (); RAISE 'no'; EXCEPTION WHEN OTHERS THEN NULL; END; END $$; CREATE TABLE d ()`,
    'BEGIN; CREATE TABLE e (); SAVEPOINT s; CREATE TABLE gone (); ROLLBACK TO s; CREATE TABLE f (); COMMIT',
    'BEGIN; CREATE TABLE gone (); ROLLBACK; SELECT n INTO copied FROM a',
    `${atomic}; ${maker}; SELECT make('g' || n) FROM generate_series(1, 2) n; ${sqlMaker}; SELECT make_h()`,
    'CREATE INDEX CONCURRENTLY ON a (n)',
  );
  await t.rejects(app.run('BEGIN; CREATE TABLE i (); COMMIT; CREATE TABLE gone (); SELECT 1/0; CREATE TABLE never ()'));
  const client = await connect(app.url);
  await client.query({ name: 'prepared', text: 'CREATE TABLE j ()' });
  for (const text of ['BEGIN', 'SAVEPOINT s', 'CREATE TABLE gone ()', 'ROLLBACK TO s', 'CREATE TABLE k ()', 'COMMIT']) {
    await client.query(text);
  }
  await client.end();
  const overHttp = await account.post(`${app.path}/queries`, { query: 'CREATE TABLE l ()' });

  const expected = [
    ...['a', 'b', 'c'].map((name) => `CREATE TABLE ${name} (n int)`),
    ...['d', 'e', 'f'].map((name) => `CREATE TABLE ${name} ()`),
    'SELECT n INTO copied FROM a',
    atomic,
    maker,
    ...['g1', 'g2'].flatMap((name) => [`CREATE TABLE ${name} ()`, `COMMENT ON TABLE ${name} IS 'é'`]),
    sqlMaker,
    'CREATE TABLE h ()',
    'CREATE INDEX CONCURRENTLY ON a (n)',
    ...['i', 'j', 'k', 'l'].map((name) => `CREATE TABLE ${name} ()`),
  ];
  t.strictSame(await app.queued(), expected);
  t.has(overHttp, { blueprint: app.name, version: '1.0', undeployed_changes: expected.length });
  const tenant = await app.tenant();
  t.strictSame(await query(tenant.url, 'SELECT * FROM a UNION ALL SELECT * FROM copied'), [], 'rows stay behind');
  t.has(await account.get(app.path), { version: '1.1', undeployed_changes: 0, schema: expected });
});

t.test('temporary objects and statements without effect are never queued', async (t) => {
  const app = await newBlueprint(
    account,
    `CREATE TABLE a (n int); CREATE INDEX i ON a (n); CREATE TYPE e AS ENUM ('x')`,
  );
  const before = await app.queued();
  await app.run(
    `CREATE TEMP TABLE scratch (n int); CREATE INDEX ON scratch (n); ALTER TABLE scratch ALTER n TYPE text;
     COMMENT ON TABLE scratch IS 'x'; CREATE TEMP VIEW v AS TABLE scratch; DROP VIEW v; DROP TABLE scratch;
     CREATE FUNCTION pg_temp.f() RETURNS int RETURN 1; DROP FUNCTION pg_temp.f;
     CREATE TABLE IF NOT EXISTS a (other int); CREATE INDEX IF NOT EXISTS i ON a (n); DROP TABLE IF EXISTS missing;
     ALTER TABLE a ADD IF NOT EXISTS n int; ALTER TABLE a DROP IF EXISTS missing; ALTER TYPE e ADD VALUE IF NOT EXISTS 'x';
     CREATE SCHEMA IF NOT EXISTS public; REINDEX TABLE a; ANALYZE a; ALTER TABLE a ADD IF NOT EXISTS m int`,
  );
  t.strictSame(await app.queued(), [...before, 'ALTER TABLE a ADD IF NOT EXISTS m int']);
});

t.test('nothing that lasts can be made as the login, which no tenant has', async (t) => {
  const app = await newBlueprint(account, 'GRANT CREATE ON SCHEMA public TO PUBLIC');
  const before = await app.queued();
  for (const ddl of [
    'CREATE TABLE a ()',
    'SELECT 1 INTO a',
    'CREATE SCHEMA s',
    'CREATE FUNCTION f() RETURNS int RETURN 1',
  ]) {
    await t.rejects(app.run(`SET ROLE NONE; ${ddl}`), { code: '42501', hint: 'Run RESET ROLE first.' }, ddl);
  }
  await app.run('SET ROLE NONE; CREATE TEMP TABLE scratch (); RESET ROLE; CREATE TABLE a ()');
  t.strictSame(await app.queued(), [...before, 'CREATE TABLE a ()']);
  t.has(await app.deploy(), { status: 'completed' });
});

t.test('a transaction that commits late is queued late, and an open one does not stop a seal', async (t) => {
  const app = await newBlueprint(account);
  const slow = await connect(app.url);
  await slow.query('BEGIN; CREATE TABLE first (); COMMIT; BEGIN; CREATE TABLE slow ()');
  await app.run('CREATE TABLE quick ()');
  t.strictSame(await app.queued(), ['CREATE TABLE first ()', 'CREATE TABLE quick ()']);
  await app.tenant();
  await slow.query('COMMIT');
  await slow.end();
  t.strictSame(await app.queued(), ['CREATE TABLE slow ()']);
  t.has(await app.deploy(), { status: 'completed', version: '1.2' });
});

t.test('tenants equal the workspace after all kinds of objects come and go', async (t) => {
  const app = await newBlueprint(account, 'CREATE TABLE notes (id serial PRIMARY KEY, body text)');
  const tenant = await app.tenant();
  await app.run(
    `CREATE EXTENSION pgcrypto; CREATE EXTENSION citext; CREATE EXTENSION pg_trgm; CREATE EXTENSION hstore; DROP EXTENSION hstore;
     CREATE SCHEMA billing CREATE TABLE plans (id int) CREATE VIEW plan_ids AS SELECT id FROM plans; CREATE SCHEMA old; DROP SCHEMA old;
     CREATE TYPE mood AS ENUM ('ok'); DROP TYPE mood; CREATE DOMAIN positive AS int CHECK (VALUE > 0); CREATE TYPE pair AS (a int, b int);
     CREATE FUNCTION same() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NEW; END';
     CREATE TRIGGER t1 BEFORE INSERT ON notes FOR EACH ROW EXECUTE FUNCTION same(); DROP TRIGGER t1 ON notes;
     CREATE POLICY p ON notes USING (true); DROP POLICY p ON notes;
     CREATE TABLE events (at date) PARTITION BY RANGE (at); CREATE TABLE rest PARTITION OF events DEFAULT;
     ALTER TABLE notes DISABLE TRIGGER ALL; ALTER TABLE notes ENABLE TRIGGER ALL;
     CREATE INDEX ON notes USING gin (body gin_trgm_ops); CREATE MATERIALIZED VIEW totals AS SELECT count(*) FROM notes;
     REFRESH MATERIALIZED VIEW totals`,
    `SET search_path = billing, public; SET DateStyle = 'ISO, DMY'; SET TimeZone = 'Asia/Tokyo'; SET check_function_bodies = off;
     CREATE TABLE invoices (id serial, email citext, due date DEFAULT '01/02/2030', at timestamptz DEFAULT '2030-01-01 09:00');
     CREATE FUNCTION later() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM not_yet'`,
  );
  t.has(await app.deploy(), { status: 'completed' });
  const insert = `INSERT INTO billing.invoices (email) VALUES ('A@x')
    RETURNING id, email = 'a@X' AS alike, to_char(due, 'MM') AS month, at = '2030-01-01Z' AS midnight, length(digest('a', 'sha256'))`;
  for (const { url } of [tenant, await app.tenant('b')]) {
    t.strictSame(await query(url, insert), [{ id: 1, alike: true, month: '02', midnight: true, length: 32 }]);
  }
  t.match(await app.drift(), [{ drifted: false }, { drifted: false }]);
});

t.test('writes ahead of a change are offered as data steps', async (t) => {
  const app = await newBlueprint(
    account,
    `CREATE TABLE a (n int PRIMARY KEY, s text); CREATE TABLE b (n int REFERENCES a ON DELETE CASCADE); CREATE VIEW v AS TABLE a;
     CREATE FUNCTION fill(k int) RETURNS void LANGUAGE plpgsql AS 'BEGIN UPDATE a SET s = k; UPDATE b SET n = k; END'`,
  );
  const batch = [
    `INSERT INTO a VALUES (1) ON CONFLICT (n) DO UPDATE SET s = 'x'`,
    'UPDATE a SET n = 2 WHERE false',
    'WITH moved AS (DELETE FROM a RETURNING n) INSERT INTO b SELECT n FROM moved WHERE false',
    `UPDATE v SET s = 'through a view'`,
    'MERGE INTO b USING a ON a.n = b.n WHEN MATCHED THEN DELETE WHEN NOT MATCHED THEN INSERT VALUES (a.n)',
    'TRUNCATE a CASCADE',
    'TRUNCATE b',
    'DO $$ BEGIN FOR i IN 1..3 LOOP UPDATE a SET n = i; END LOOP; END $$',
    'SELECT fill(1)',
  ];
  await app.run(
    ['SELECT * FROM a FOR UPDATE', ...batch].join('; '),
    `BEGIN; SAVEPOINT s; UPDATE a SET s = 'undone'; ROLLBACK TO s; UPDATE a SET s = 'kept'; COMMIT`,
  );
  await query(app.url, 'UPDATE a SET s = $1 WHERE n = ANY($2) OR $3::bytea IS NULL OR s = $4', [
    "it's \\ $2\n",
    [1, 2],
    Buffer.from('hi'),
    null,
  ]);
  await app.run(
    'DO $$ BEGIN ALTER TABLE a ADD t text; UPDATE a SET t = s; ALTER TABLE a DROP s CASCADE; END $$',
    'DELETE FROM b',
  );
  t.strictSame(await app.dataSteps(), [
    ...batch,
    `UPDATE a SET s = 'kept'`,
    `UPDATE a SET s = E'it''s \\\\ $2\n' WHERE n = ANY('{"1","2"}') OR E'\\\\x6869'::bytea IS NULL OR s = NULL`,
    'UPDATE a SET t = s',
  ]);
});

t.test("capture leaves lastval alone, and takes a block's copying for more than plain inserts", async (t) => {
  const app = await newBlueprint(account, 'CREATE TABLE a (id serial); CREATE TABLE b (n int)');
  const linked = 'INSERT INTO a DEFAULT VALUES; INSERT INTO b VALUES (lastval()) RETURNING n';
  t.strictSame(await values(app.url, linked), [1]);
  await app.run(`DO $$ DECLARE r record; BEGIN
    INSERT INTO b VALUES ('1'::int), (abs(2));
    FOR r IN TABLE a LOOP INSERT INTO b VALUES (r.id); EXECUTE format('INSERT INTO b VALUES (%s)', r.id); END LOOP;
    DROP TABLE a;
  END $$`);
  t.strictSame(
    (await app.tryDeploy()).body.data_steps.map(({ statement }) => statement),
    ['INSERT INTO b VALUES (r.id)', 'INSERT INTO b VALUES (1)'],
  );
});

t.test('copies keep the rows that a policy hides, and grants leave tenants usable', async (t) => {
  const app = await newBlueprint(
    account,
    `CREATE TABLE a (n int); ALTER TABLE a ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
     CREATE POLICY p ON a FOR INSERT WITH CHECK (true)`,
  );
  const tenant = await app.tenant();
  await query(tenant.url, 'INSERT INTO a VALUES (1)');
  await query(node.serverUrl, 'CREATE ROLE only_here');
  await query(app.url, 'CREATE TABLE b AS SELECT n + $1 AS n FROM a', [1]);
  await app.run(
    'SELECT n INTO c FROM a; (SELECT 3 AS n INTO d); REVOKE ALL ON SCHEMA public FROM PUBLIC',
    'CREATE TEMP TABLE scratch (); GRANT SELECT ON scratch TO PUBLIC; GRANT SELECT ON d TO only_here',
    'REVOKE SELECT ON d FROM only_here',
  );
  await query(node.serverUrl, 'DROP ROLE only_here');
  t.has(await app.deploy(), { status: 'completed' });
  t.strictSame(await values(tenant.url, 'TABLE a UNION ALL TABLE b UNION ALL TABLE c UNION ALL TABLE d'), [2, 1, 3]);
  t.match(await app.drift(), [{ drifted: false }]);
});

t.test(
  "a migration tool finds tenants up to date, and an application's own migrations table is left alone",
  async (t) => {
    const app = await newBlueprint(account, 'CREATE TABLE migrations (bird text)');
    const migrations: Record<string, (db: knex.Knex) => Promise<unknown>> = {
      one: (db) => db.schema.createTable('users', (table) => void table.increments()),
    };
    const migrator = (url: string) =>
      knex({
        client: 'pg',
        connection: { connectionString: url.split('?')[0], ssl: { rejectUnauthorized: false } },
        migrations: {
          migrationSource: {
            getMigrations: async () => Object.keys(migrations),
            getMigrationName: (name: string) => name,
            getMigration: async (name: string) => ({ up: migrations[name], down: async () => {} }),
          },
        },
      });
    const developer = migrator(app.url);
    t.teardown(() => developer.destroy());
    await developer.migrate.latest();
    const tenant = await app.tenant();
    await query(tenant.url, `INSERT INTO migrations VALUES ('tern')`);
    migrations.two = (db) => db.schema.alterTable('users', (table) => void table.text('email'));
    await developer.migrate.latest();
    t.strictSame(await app.dataSteps(), []);
    await app.deploy();
    for (const { url } of [tenant, await app.tenant('b')]) {
      const production = migrator(url);
      t.strictSame((await production.migrate.latest())[1], []);
      await production.destroy();
      t.strictSame(await columnsOf(url, 'users'), ['id', 'email']);
    }
    t.strictSame(await values(tenant.url, 'TABLE migrations'), ['tern']);
  },
);

t.test("capture runs none of a user's code as a superuser, and takes no forged entries", async (t) => {
  const app = await newBlueprint(account, 'CREATE TABLE a (n int)');
  const trap = `LANGUAGE plpgsql AS 'BEGIN RAISE ''ran as %'', current_user; END'`;
  await app.run(
    `CREATE FUNCTION public.current_setting(text) RETURNS text ${trap};
     CREATE FUNCTION public.set_config(text, text, boolean) RETURNS text ${trap};
     CREATE FUNCTION public.equal(text, text) RETURNS boolean ${trap};
     CREATE OPERATOR public.= (leftarg = text, rightarg = text, function = public.equal);
     CREATE TEMP TABLE pg_trigger (); CREATE TEMP TABLE pg_class (); CREATE DOMAIN pg_temp.text AS int;
     SET search_path = pg_temp, public, pg_catalog; CREATE TABLE public.b (n int); INSERT INTO b VALUES (1); DROP TABLE a`,
  );
  t.has(await app.tenant(), { status: 'ready' });
  for (const text of [
    'TABLE _tenantry.events',
    'DROP SCHEMA _tenantry CASCADE',
    `SELECT _tenantry.log('data_step', '', '', '{}')`,
  ]) {
    await t.rejects(query(app.url, text), { code: '42501' });
  }
  const writer = await node.physicalUrl(app.url, 'write');
  await query(writer, 'GRANT ALL ON b TO PUBLIC');
  await t.rejects(query(writer, `SELECT _tenantry.begin_data_step('DELETE FROM b', '')`), { code: '42501' });
  t.strictSame(await app.queued(), []);
});

t.test('plain pg_dump of a workspace and of a tenant restores elsewhere, and into a workspace', async (t) => {
  const app = await newBlueprint(
    account,
    `CREATE TABLE a (id serial PRIMARY KEY, s varchar CHECK (s IN ('x', 'y'))); INSERT INTO a (s) VALUES ('x')`,
  );
  const tenant = await app.tenant();
  const elsewhere = await startPostgres();
  t.teardown(() => elsewhere.stop());
  const dump = async (url: string) => {
    const { code, stdout, stderr } = await run(pgProgram('pg_dump'), ['--no-owner', '--no-privileges', url]);
    t.equal(code, 0, stderr);
    return stdout;
  };
  const load = async (url: string, input: string) =>
    t.has(await run(pgProgram('psql'), ['-Xq', '-v', 'ON_ERROR_STOP=1', url], { input }), { code: 0, stderr: '' });
  const ofWorkspace = await dump(app.url);
  t.notMatch(ofWorkspace, /tenantry/i);
  await load(elsewhere.url, ofWorkspace);
  await psql(elsewhere.url, 'DROP TABLE a');
  await load(elsewhere.url, await dump(tenant.url));

  const copy = await newBlueprint(account);
  await load(copy.url, ofWorkspace);
  t.strictSame(await values((await copy.tenant()).url, `INSERT INTO a (s) VALUES ('y') RETURNING id`), [1]);

  t.strictSame(await values(tenant.url, 'SELECT version FROM _tenantry.version'), [1]);
  await t.rejects(query(tenant.url, 'UPDATE _tenantry.version SET version = 9'), { code: '42501' });
});
