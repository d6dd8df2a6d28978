import { randomUUID } from 'node:crypto';
import { Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import t from 'tap';
import { prepareCatalog } from '../../admin/catalog-server/prepare.js';
import { findDifference } from '../../admin/engines/postgres/dumps/comparison.js';
import {
  copyDatabase,
  dumpDatabase,
  dumpForeignSchema,
  restoreDatabase,
} from '../../admin/engines/postgres/dumps/dump.js';
import { installCapture } from '../../admin/engines/postgres/schema/capture/install.js';
import { closeServerPools, loginOf, withDatabase } from '../../admin/engines/postgres/servers/connections.js';
import { parseServerUrl } from '../../admin/engines/postgres/servers/server-url.js';
import '../../admin/engines/index.js';
import { createDatabase, newFamily } from '../../admin/servers/databases.js';
import { chooseSharedServer } from '../../admin/servers/placement.js';
import type { Services } from '../../admin/services.js';
import type { PlacedDatabase } from '../../shared/catalog/tables/core.js';
import { readConfig } from '../../shared/config/config.js';
import { createLog } from '../../shared/log.js';
import { closeRuntime, openRuntime } from '../../shared/runtime.js';
import { query, startPostgres } from '../support/postgres.js';
import { until } from '../support/wait.js';

const postgres = await startPostgres();
const config = readConfig({
  TENANTRY_DATABASE_URL: postgres.url,
  TENANTRY_PG_BIN: process.env.TENANTRY_PG_BIN,
  TENANTRY_LOG_LEVEL: 'silent',
});
const home = { id: randomUUID(), masterKey: 'ab'.repeat(32), operatorToken: '' };
const catalogConnection = await prepareCatalog(config, home, parseServerUrl(postgres.url));
const runtime = await openRuntime({ ...home, config, homeId: home.id, catalogConnection }, await createLog(config));
const services = {
  ...runtime,
  signal: new AbortController().signal,
  checkpoint() {},
  applicationName: 'copier',
} as Services;
t.teardown(() => closeServerPools(services).then(() => closeRuntime(runtime)));

const [server, family] = [await chooseSharedServer(services, { engine: 'postgres' }), newFamily()];
const create = (content: 'empty' | 'for-restore') =>
  createDatabase(services, { server, family, content, kind: 'workspace', ownerId: randomUUID() });
const run = (database: PlacedDatabase, sql: string, identity: 'owner' | 'superuser' = 'superuser') =>
  withDatabase(services, database, identity, async (client) => [await client.query(sql)].flat().at(-1)!.rows);

const source = await create('empty');
await run(
  source,
  `CREATE EXTENSION citext;
   CREATE SCHEMA "odd schema";
   CREATE FUNCTION inner_check(t text) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN t <> ''''; END';
   CREATE FUNCTION outer_check(t text) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN inner_check(t); END';
   CREATE TABLE people (id serial PRIMARY KEY, email citext CHECK (outer_check(email)));
   COMMENT ON TABLE people IS 'Who they are';
   INSERT INTO people (email) VALUES ('a@example.com'), ('b@example.com');
   CREATE MATERIALIZED VIEW "odd schema"."z counted" AS SELECT count(*) FROM people;
   CREATE MATERIALIZED VIEW a_doubled AS SELECT count * 2 AS n FROM "odd schema"."z counted";
   CREATE MATERIALIZED VIEW never_filled AS SELECT 1 WITH NO DATA;
   CREATE TABLE "odd schema".notes (person int REFERENCES people, body text);
   INSERT INTO "odd schema".notes VALUES (1, 'one'), (2, 'two');
   ALTER TABLE "odd schema".notes ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
   CREATE POLICY own ON "odd schema".notes USING (person = current_setting('app.person')::int);
   SET app.person = 1;
   CREATE MATERIALIZED VIEW needs_a_setting AS SELECT * FROM "odd schema".notes;
   CREATE SCHEMA guarded;
   CREATE TABLE guarded.version AS SELECT 3 AS n;
   REVOKE ALL ON guarded.version FROM ${family}_write;
   SELECT lo_from_bytea(4711, 'large');`,
  'owner',
);
await run(
  source,
  `CREATE FUNCTION pg_catalog.note() RETURNS event_trigger LANGUAGE plpgsql AS 'BEGIN END';
   CREATE EVENT TRIGGER capture ON ddl_command_end EXECUTE FUNCTION note();
   COMMENT ON EVENT TRIGGER capture IS 'Ours';
   ALTER LARGE OBJECT 4711 OWNER TO ${source.name}_write;`,
);

await installCapture(services, source);

const RIGHTS = `
  WITH spaces AS (SELECT * FROM pg_namespace WHERE nspname !~ '^(pg_|information_schema|_tenantry)')
  SELECT name, owner::regrole::text, ARRAY(SELECT item::text FROM unnest(acl) item ORDER BY 1) FROM (
    SELECT nspname::text, nspowner, coalesce(nspacl, acldefault('n', nspowner)) FROM spaces
    UNION ALL SELECT oid::regclass::text, relowner, relacl FROM pg_class WHERE relnamespace IN (SELECT oid FROM spaces)
    UNION ALL SELECT oid::regprocedure::text, proowner, proacl FROM pg_proc WHERE pronamespace IN (SELECT oid FROM spaces)
    UNION ALL SELECT extname, extowner, NULL FROM pg_extension
    UNION ALL SELECT 'default ' || defaclobjtype::text, defaclrole, defaclacl FROM pg_default_acl
  ) AS objects (name, owner, acl) ORDER BY name`;

t.test('a copy has the same owners, rights and rows, and nothing of the capture', async (t) => {
  const copy = await create('for-restore');
  t.match(await copyDatabase(services, source, copy), {
    length: 1,
    0: /^Materialized view public.needs_a_setting is empty/,
  });
  t.same(await run(copy, RIGHTS), await run(source, RIGHTS));
  const [found] = await run(
    copy,
    `SELECT (SELECT count(*) FROM "odd schema".notes) AS notes, (SELECT n FROM public.a_doubled) AS doubled,
       nextval('public.people_id_seq') AS next, obj_description('public.people'::regclass) AS comment,
       encode(lo_get(4711), 'escape') AS large, (SELECT count(*) FROM pg_event_trigger) AS triggers,
       to_regnamespace('_tenantry') AS capture,
       ARRAY(SELECT matviewname::text FROM pg_matviews WHERE NOT ispopulated ORDER BY 1) AS empty`,
  );
  const empty = ['needs_a_setting', 'never_filled'];
  t.same(found, {
    notes: 2,
    doubled: 4,
    next: 3,
    comment: 'Who they are',
    large: 'large',
    triggers: 0,
    capture: null,
    empty,
  });
});

t.test('rows that no longer pass their checks are copied, and the checks hold on', async (t) => {
  const [aged, copy] = [await create('empty'), await create('for-restore')];
  await run(
    aged,
    `CREATE DOMAIN future AS timestamptz CHECK (VALUE > now());
     CREATE TABLE pass (ends timestamptz CHECK (ends > now()), renews future, n int) PARTITION BY LIST (n);
     CREATE TABLE other_pass PARTITION OF pass DEFAULT;
     INSERT INTO pass VALUES (now() + '1 us', now() + '1 us', 0);
     ALTER TABLE pass ADD CHECK (n > 0) NOT VALID;
     CREATE TABLE elder (n int); CREATE TABLE heir (CONSTRAINT small CHECK (n < 9)) INHERITS (elder);
     ALTER TABLE elder ADD CONSTRAINT small CHECK (n < 9) NOT VALID`,
    'owner',
  );
  await copyDatabase(services, aged, copy);
  const checks = 'SELECT pg_get_constraintdef(oid), convalidated FROM pg_constraint WHERE oid >= 16384 ORDER BY 1, 2';
  for (const sql of ['TABLE public.pass', checks]) t.same(await run(copy, sql), await run(aged, sql));
  for (const values of ['now()', 'NULL, now()', 'NULL, NULL, 0']) {
    await t.rejects(run(copy, `INSERT INTO public.pass VALUES (${values})`), { code: '23514' });
  }
});

t.test('a copy can be made in sections, or of the schema alone', async (t) => {
  const [sectioned, bare] = [await create('for-restore'), await create('for-restore')];
  for (const section of ['pre-data', 'data', 'post-data'] as const) {
    await copyDatabase(services, source, sectioned, { section });
  }
  await copyDatabase(services, source, bare, { schemaOnly: true });
  t.same(await run(sectioned, RIGHTS), await run(source, RIGHTS));
  t.same(await run(sectioned, 'SELECT n FROM public.a_doubled'), [{ n: 4 }]);
  t.same(await run(bare, 'SELECT * FROM public.people'), []);
});

t.test('a comparison finds a lost row and a lost index', async (t) => {
  const copy = await create('for-restore');
  await copyDatabase(services, source, copy);
  const compare = () => findDifference(services, copy, dumpDatabase(services, source));
  t.equal(await compare(), undefined);
  await run(copy, 'DELETE FROM "odd schema".notes WHERE person = 1');
  t.equal(await compare(), 'table "odd schema".notes has 1 row, not 2');
  await run(copy, 'ALTER TABLE public.people DROP CONSTRAINT people_pkey CASCADE');
  t.equal(await compare(), 'it lacks CONSTRAINT public people people_pkey');
});

t.test('a schema named public that was dropped stays away', async (t) => {
  const [bare, copy] = [await create('empty'), await create('for-restore')];
  await run(bare, 'DROP SCHEMA public', 'owner');
  await copyDatabase(services, bare, copy);
  t.same(await run(copy, RIGHTS), await run(bare, RIGHTS));
});

t.test('plain SQL has no event trigger and no owner', async (t) => {
  const own = await text(dumpDatabase(services, source, { format: 'plain', schemaOnly: true }));
  const foreign = await dumpForeignSchema(services, loginOf(services, source));
  for (const sql of [own, foreign]) {
    t.match(sql, 'CREATE TABLE public.people');
    t.notMatch(sql, /EVENT TRIGGER|OWNER TO/);
  }
});

t.test('a failure never passes for success', async (t) => {
  await t.rejects(buffer(dumpDatabase(services, { ...source, name: 'td_absent' })), /does not exist/);
  const wrongPassword = { ...source, sealed_secret: services.vault.encrypt('wrong') };
  await t.rejects(buffer(dumpDatabase(services, wrongPassword)), /pg_dump failed/);
  const dump = await buffer(dumpDatabase(services, source));
  const restore = async (input: AsyncIterable<Buffer>) => restoreDatabase(services, await create('for-restore'), input);
  await t.rejects(restore(Readable.from([dump.subarray(0, -40)])), /pg_restore failed/);
  await t.rejects(restore(Readable.from([Buffer.from('DROP TABLE people')])), /not an archive/);
  const failsLast = async function* () {
    yield Buffer.concat([dump, Buffer.alloc(2 << 20)]);
    throw new Error('the checksum is wrong');
  };
  await t.rejects(restore(failsLast()), /the checksum is wrong/);
});

t.test('a dump that meets TRUNCATE fails no client, and has the rows that replaced the old', async (t) => {
  const busy = await create('empty');
  await run(busy, 'CREATE TABLE first (n int); CREATE TABLE second (n int)', 'owner');
  // So that a slow machine has time to give way.
  await run(busy, `ALTER DATABASE ${busy.name} SET deadlock_timeout = '20s'`);
  const waiting = "SELECT FROM pg_stat_activity WHERE application_name = 'patient' AND wait_event = 'relation'";
  // pg_dump holds `first` while it waits for `second`.
  for (const table of ['second', 'first']) {
    await withDatabase(services, busy, 'owner', async (client) => {
      await client.query('BEGIN; TRUNCATE second');
      const dump = text(dumpDatabase({ ...services, applicationName: 'patient' }, busy, { format: 'plain' }));
      await until('pg_dump waits for the lock', async () => (await query(postgres.url, waiting)).length > 0);
      await client.query(`TRUNCATE ${table}; INSERT INTO ${table} VALUES (7); COMMIT`);
      t.match(await dump, `COPY public.${table} (n) FROM stdin;\n7\n`);
    });
  }
});

t.test('an abort stops a dump that is waiting', async (t) => {
  const stopping = new AbortController();
  const waiting = () => query(postgres.url, "SELECT FROM pg_stat_activity WHERE application_name = 'aborted'");
  await withDatabase(services, source, 'owner', async (client) => {
    await client.query('BEGIN; LOCK people');
    const dump = buffer(dumpDatabase({ ...services, signal: stopping.signal, applicationName: 'aborted' }, source));
    await until('pg_dump waits for the lock', async () => (await waiting()).length > 0);
    stopping.abort(new Error('stopping'));
    await t.rejects(dump, /stopping/);
    await until('pg_dump has left', async () => (await waiting()).length === 0);
  });
});
