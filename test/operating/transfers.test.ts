/** Adoption, loads and exports on PostgreSQL. The contract has what every engine shares. */
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import t from 'tap';
import { readRows, readStatement } from '../../admin/engines/postgres/transfer/script.js';
import { ReadAhead } from '../../admin/imports/read-ahead.js';
import { cliUser } from '../cli/user.js';
import { createSource, importEnds } from '../imports/source.js';
import { connect, query, startPostgres, withParts } from '../support/postgres.js';
import { pgProgram, run } from '../support/programs.js';
import { startTenantry } from '../support/tenantry.js';
import { transfersOf } from '../support/transfers.js';
import { crashAt } from '../tenants/faults.js';

const CITEXT = 'CREATE EXTENSION IF NOT EXISTS citext WITH SCHEMA public;';
const CUSTOMER = readFileSync(new URL('customer.sql', import.meta.url), 'utf8');
const CONTENTS = `SELECT (SELECT json_agg(hens ORDER BY id) FROM hens) AS hens, (SELECT json_agg(eggs ORDER BY id) FROM eggs) AS eggs,
  ARRAY(TABLE trail) AS trail, ARRAY(TABLE glad) AS glad, ARRAY(TABLE schema_migrations) AS history,
  (SELECT last_value FROM tickets) AS ticket, (SELECT last_value FROM hens_id_seq) AS hen, (SELECT last_value FROM eggs_id_seq) AS egg`;

const [source, node] = await Promise.all([
  startPostgres(),
  startTenantry(t, {
    errorsExpected: true,
    env: { TENANTRY_IMPORT_ALLOW: '127.0.0.1/32', TENANTRY_BACKUP_EVERY_HOURS: '0' },
  }),
]);
const account = await node.signUp();
const user = cliUser({ TENANTRY_URL: account.baseUrl, TENANTRY_API_KEY: account.apiKey });
const { loadFile, loadLive } = transfersOf(account, 'farm');

await query(source.url, "CREATE ROLE reader LOGIN PASSWORD 'source-secret' IN ROLE pg_read_all_data");
await query(source.url, 'ALTER ROLE reader SET default_transaction_read_only = on');
const asReader = (url: string) => withParts(url, { username: 'reader', password: 'source-secret' });
const acme = await createSource(source.url, 'c_acme', CITEXT + CUSTOMER);
await query(source.url, 'CREATE DATABASE "c_Bolt Co" TEMPLATE c_acme');
const odd = await createSource(source.url, 'c_aardvark', `${CITEXT}${CUSTOMER} ALTER TABLE hens ADD extra int`);
const [original] = await query(acme, CONTENTS);

const urlOf = async (id: string) => (await account.get(`/tenants/${id}`)).databases[0].connection.connection_string;
const contents = async (id: string) => (await query(await urlOf(id), CONTENTS))[0];
const statuses = ({ tenants }: any) => Object.fromEntries(tenants.map((item: any) => [item.tenant_id, item.status]));
async function dump(url: string, ...flags: string[]) {
  const file = join(user.home, 'made.dump');
  await run(pgProgram('pg_dump'), [...flags, `--file=${file}`, url]);
  return readFileSync(file);
}

t.test("one command adopts a server's databases, and names the one that differs", async (t) => {
  const adopted = await user.attempt('adopt farm --match c_*', asReader(acme));
  t.match(adopted, {
    code: 1,
    stderr: /schema is that of c_(acme|Bolt Co).*aardvark.*differs from farm.*hens\.extra/s,
  });
  t.notMatch(adopted.stdout + adopted.stderr + node.output, 'source-secret');
  for (const id of ['acme', 'bolt-co']) t.same(await contents(id), original, id);

  const url = await urlOf('acme');
  t.same(await query(url, 'INSERT INTO hens (egg_id) VALUES (1) RETURNING id'), [{ id: 4 }]);
  t.same((await contents('acme')).trail, [...original.trail, 'hatched 4'], 'its trigger fires, and did not before');
  await t.rejects(query(url, 'INSERT INTO hens (egg_id) VALUES (9)'), { code: '23503' });
  await t.rejects(query(url, 'DROP TABLE trail'), { code: '42501' });
});

t.test('a second run goes on with what is left, also after a crash', async (t) => {
  await query(odd, 'ALTER TABLE hens DROP extra');
  const adopt = () => account.post('/workspaces/farm/adopt', { connection: asReader(acme), match: 'c_*' });
  await crashAt(node, { on: 'UPDATE OF database_id ON routes' }, adopt);
  const ended = await importEnds(account, { status_url: '/workspaces/farm/import-data/status' });
  t.same(statuses(ended), { aardvark: 'completed', acme: 'skipped', 'bolt-co': 'skipped' });
  t.has(ended, { status: 'completed', imported_rows: 8 });
  t.same(await contents('aardvark'), original);
  t.equal((await contents('acme')).hens.length, 3);
  t.same(await node.catalog('SELECT FROM imports WHERE sealed_login IS NOT NULL UNION ALL SELECT FROM restores'), []);
});

t.test('a schema for each customer becomes public in each tenant', async (t) => {
  const each = ['acme', '"Odd.One"'].map(
    (name) => `CREATE SCHEMA ${name}; SET search_path = ${name}, public; ${CUSTOMER};
    CREATE FUNCTION flock() RETURNS bigint LANGUAGE sql SET search_path = ${name} AS 'SELECT count(*) FROM hens';
    CREATE FUNCTION clutch() RETURNS bigint LANGUAGE sql AS $$ SELECT public.same(count(*)) FROM ${name}.eggs $$;
    CREATE FUNCTION site() RETURNS text LANGUAGE plpgsql AS $$ BEGIN /* the hen's */ PERFORM $q$it's$q$, E'\\'';
      RETURN (SELECT 'acme.example ' || count(*) FROM ${name}.eggs WHERE 'a' = 'a'); END $$;
    CREATE FUNCTION same(bigint) RETURNS bigint LANGUAGE sql AS 'SELECT $1';
    CREATE TABLE papers AS SELECT lo_from_bytea(0, 'of ${name}') AS body;`,
  );
  const shared = `${CITEXT} CREATE TABLE accounts (id int); CREATE FUNCTION same(bigint) RETURNS bigint LANGUAGE sql AS 'SELECT $1';`;
  const grant = `DO $$ DECLARE id oid; BEGIN
    FOR id IN SELECT oid FROM pg_largeobject_metadata LOOP EXECUTE 'GRANT SELECT ON LARGE OBJECT ' || id || ' TO reader'; END LOOP; END $$`;
  const connection = asReader(await createSource(source.url, 'together', shared + each.join('') + grant));
  const other = await node.signUp();
  await other.post('/workspaces', { name: 'farm', mode: 'tenant' });
  const refusal = await other.call('POST', '/workspaces/farm/adopt', { connection, from: 'schemas', match: 'x*' });
  t.match(refusal, { status: 400, body: { error: /^match: .* fits 0; the source has/ } });
  await other.tenant('early', 'farm');
  const early = await other.call('POST', '/workspaces/farm/adopt', { connection, from: 'schemas' });
  t.match(early, { status: 409, text: /has tenants but no tables/ });
  await other.delete('/tenants/early?hard=true');
  await node.operator.post('/servers', { url: source.url, region: 'far' });
  const started = await other.post('/workspaces/farm/adopt', { connection, from: 'schemas', region: 'far' });
  t.same(started.schema.errors, []);
  t.has(await importEnds(other, started), { status: 'completed', errors: [], completed_tenants: 2 });
  for (const id of ['acme', 'odd-one']) {
    const [{ region, connection }] = (await other.get(`/tenants/${id}`)).databases;
    const url = connection.connection_string;
    t.equal(region, 'far');
    t.same(await query(url, CONTENTS), [original], id);
    t.same(await query(url, "SELECT flock()::int, clutch()::int, to_regclass('accounts') AS accounts"), [
      { flock: 2, clutch: 2, accounts: null },
    ]);
    const papers =
      "SELECT site(), encode(lo_get(body), 'escape') AS body, (SELECT count(*)::int FROM pg_largeobject_metadata) FROM papers";
    t.same(await query(url, papers), [
      { site: 'acme.example 2', body: id === 'acme' ? 'of acme' : 'of "Odd.One"', count: 1 },
    ]);
  }
});

t.test(
  "a load tells of a name that two schemas share and of the source's settings, and refreshes past row security",
  async (t) => {
    const url = await createSource(
      source.url,
      'peculiar',
      `ALTER DATABASE peculiar SET timezone = 'Asia/Tokyo'; CREATE SCHEMA zeta;
    CREATE DOMAIN amount AS numeric(10, 0); CREATE DOMAIN zeta.amount AS numeric(10, 2);
    CREATE TABLE zeta.bills AS SELECT 19.49::zeta.amount AS total; CREATE POLICY everyone ON zeta.bills USING (true);
    ALTER TABLE zeta.bills ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
    CREATE MATERIALIZED VIEW zeta.owed AS SELECT sum(total) FROM zeta.bills`,
    );
    await account.tenant('zeta', 'farm');
    const options = { schema: 'zeta', accept_differences: true };
    t.match(
      await loadLive('zeta', url, options),
      /nothing was changed.*DOMAIN public.amount.* differs between zeta and public/,
    );
    await query(url, 'DROP DOMAIN amount');
    const loaded = await user.attempt('tenants load zeta --schema zeta --accept-differences', url);
    t.match(loaded, { code: 0, stdout: /The load is complete. The source's database sets TimeZone,/ });
    t.same(await query(await urlOf('zeta'), 'TABLE owed'), [{ sum: '19.49' }]);
    await account.delete('/tenants/zeta?hard=true');
  },
);

t.test('plain pg_restore reads an export on a server that knows nothing of Tenantry', async (t) => {
  t.match(await user.text('tenants export aardvark'), 'farm__aardvark.dump');
  const file = join(user.home, 'farm__aardvark.dump');
  const url = await createSource(source.url, 'restored', '');
  t.has(await run(pgProgram('pg_restore'), [`--dbname=${url}`, file]), { code: 0, stderr: '' });
  t.same(await query(url, CONTENTS), [original]);
  t.same(await query(url, "SELECT FROM pg_namespace WHERE nspname = '_tenantry'"), []);

  await account.tenant('again', 'farm');
  await user.text(['tenants', 'load', 'again', file]);
  t.same(await contents('again'), original);
});

t.test("each of pg_dump's files loads", async (t) => {
  const files = {
    clean: gzipSync(await dump(acme, '--clean', '--create')),
    inserts: `\ufeff${await dump(acme, '--inserts')}`,
    tar: await dump(acme, '--format=tar'),
  };
  for (const [id, file] of Object.entries(files)) {
    await account.tenant(id, 'farm');
    t.equal(await loadFile(id, file), undefined, id);
    t.same(await contents(id), original, id);
  }
});

t.test('a source that is unfit changes nothing, and says why', async (t) => {
  await account.tenant('wary', 'farm');
  const before = await contents('wary');
  const plain = String(await dump(acme));
  for (const [file, why] of [
    [plain.slice(0, plain.indexOf('FOREIGN KEY')), /cut short/],
    [
      plain.replace(/ALTER TABLE ONLY public.eggs\s+ADD CONSTRAINT eggs_hen[^;]*;/, ''),
      /differs from farm.*eggs_hen_id_fkey/,
    ],
    [plain.replace('\tglad\t', '\tcross\t'), /COPY public.hens.*invalid input value/],
    [
      "CREATE TABLE t (line text); COPY t FROM PROGRAM 'true';",
      /beyond the workspace|permission denied|must be superuser/,
    ],
    ['no SQL at all', /syntax error/],
    [(await dump(acme, '--format=custom')).subarray(0, 2000), /the file is damaged, cut short/],
  ] as const) {
    t.match(await loadFile('wary', file), why);
  }
  await t.rejects(loadFile('wary', ''), { status: 400, message: /no body/ });
  await t.rejects(loadFile('wary', gzipSync(plain).subarray(0, 200)), { status: 400, message: /gzipped/ });
  await t.rejects(loadLive('wary', withParts(acme, { password: 'wrong' })), { message: /400.*could not be read/ });
  t.match(await loadLive('wary', acme, { schema: 'absent' }), /absent/);
  t.same(await contents('wary'), before);
  t.same(readdirSync(join(node.dataDir, 'uploads')), []);

  await query(odd, 'CREATE INDEX by_name ON hens (name)');
  t.equal(await loadLive('wary', odd, { accept_differences: true }), undefined);
  const { tenants } = await account.get('/blueprints/farm/drift');
  t.same(
    tenants.flatMap(({ tenant_id, drifted }: any) => (drifted ? tenant_id : [])),
    ['wary'],
  );
});

t.test('a source that stalls or a statement that never ends fails the load, and the tenant serves again', async (t) => {
  await account.tenant('patient', 'farm');
  const before = await contents('patient');
  await node.stop();
  await node.start({ TENANTRY_LOAD_SILENCE_SECONDS: '10' });
  await account.tenant('stuck', 'farm');
  const stalls = `CREATE FUNCTION stall(int) RETURNS int IMMUTABLE LANGUAGE sql
    AS $$SELECT $1 FROM pg_sleep(CASE current_database() WHEN 'stalls' THEN 0 ELSE 3600 END)$$;
    CREATE TABLE slow AS SELECT 1 AS n; CREATE INDEX ON slow (stall(n))`;
  const stuck = loadLive('stuck', await createSource(source.url, 'stalls', stalls));
  const holder = await connect(acme);
  t.teardown(() => holder.end());
  await holder.query('BEGIN; LOCK hens');
  t.match(await loadLive('patient', acme), /nothing was changed.*sent nothing for 10 s.*TENANTRY_LOAD_SILENCE_SECONDS/);
  const endless = 'CREATE TABLE slow AS SELECT pg_sleep(3600)::text;';
  t.match(await loadFile('patient', endless), /nothing was changed: It took over 10 seconds\./);
  t.same(await contents('patient'), before);
  t.match(await stuck, /nothing was changed: It took over [45]\d seconds\./, 'an empty database has about 8 MB');
});

t.test('a dump is read alike wherever its chunks end', async (t) => {
  const script = Buffer.from(
    "\\restrict a\nSELECT ';é';\nCOPY a FROM stdin;\r\n1\r\n\\.x\r\n\\.\r\nCOPY b FROM stdin;\n\\.\nSELECT 2",
  );
  for (const size of [1, 2, 3, 7, 1000]) {
    const chunks = async function* () {
      for (let at = 0; at < script.length; at += size) yield script.subarray(at, at + size);
    };
    const input = new ReadAhead(chunks());
    const read: string[] = [];
    for (let text = await readStatement(input); text; text = await readStatement(input)) {
      if (text.startsWith('COPY')) for await (const rows of readRows(input)) text += rows;
      read.push(text);
    }
    t.same(
      read,
      ['\\restrict a', "SELECT ';é'", 'COPY a FROM stdin1\r\n\\.x\r\n', 'COPY b FROM stdin', 'SELECT 2'],
      `by ${size}`,
    );
  }
});
