import t from 'tap';
import { query } from '../support/postgres.js';
import { clients, install } from './installation.js';

const SCHEMA = `
  CREATE TABLE item (v int);
  CREATE SEQUENCE cached CACHE 10;
  CREATE FUNCTION by_record() RETURNS text LANGUAGE plpgsql AS $$
    DECLARE r record; BEGIN SELECT * INTO r FROM item; RETURN r.v; END $$;
  CREATE FUNCTION by_type() RETURNS text LANGUAGE plpgsql AS $$ DECLARE x item.v%TYPE; BEGIN RETURN pg_typeof(x); END $$;
  CREATE FUNCTION become() RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.inner', 'me', true) $$`;

const { node, tenant, workspace } = await install(t);
const acme = await tenant({ pool_size: 1 }, SCHEMA);
const scratch = await workspace({ pool_size: 1 }, SCHEMA);

/** Runs `sql` as a client that has just logged in, and then leaves. */
async function asNew(url: string, ...statements: string[]) {
  const [client] = await clients(t, url, 1);
  const results = [];
  for (const sql of statements) results.push(await client.sql(sql));
  client.close();
  return results.at(-1);
}

t.test('a routine is read afresh after a column has changed type, wherever that was done', async (t) => {
  const both = 'SELECT by_record(), by_type()';
  for (const [url, through] of [
    [scratch.url, scratch.url],
    [scratch.url, await node.physicalUrl(scratch.url)],
    [acme.url, await node.physicalUrl(acme.url)],
  ]) {
    await query(through, 'TRUNCATE item; ALTER TABLE item ALTER v TYPE int USING 0; INSERT INTO item VALUES (1)');
    t.equal(await asNew(url, both), '1|integer');
    await query(through, 'ALTER TABLE item ALTER v TYPE text');
    t.equal(await asNew(url, both), '1|text');
  }
});

t.test('what ALTER DATABASE and ALTER ROLE set is in force for the next login, and in its greeting', async (t) => {
  const [database, role] = (await asNew(acme.url, 'SELECT current_database(), session_user'))!.split('|');
  const before = await asNew(acme.url, 'SHOW TimeZone');
  for (const [change, zone] of [
    [`ALTER DATABASE ${database} SET TimeZone = 'Asia/Tokyo'`, 'Asia/Tokyo'],
    [`ALTER ROLE ${role} SET TimeZone = 'Europe/Oslo'`, 'Europe/Oslo'],
    [`ALTER ROLE ${role} IN DATABASE ${database} SET TimeZone = 'Africa/Lagos'`, 'Africa/Lagos'],
    [`ALTER ROLE ${role} IN DATABASE ${database} RESET TimeZone; ALTER ROLE ${role} RESET TimeZone`, 'Asia/Tokyo'],
    [`ALTER DATABASE ${database} RESET TimeZone`, before],
  ]) {
    await query(node.serverUrl, change!);
    const [client] = await clients(t, acme.url, 1);
    t.same([client.parameters.TimeZone, await client.sql('SHOW TimeZone')], [zone, zone], change);
  }
});

t.test("an earlier client's custom setting does not exist, however it was made", async (t) => {
  for (const [name, ...made] of [
    ['app.plain', "SET app.plain = 'me'"],
    ['app.local', 'BEGIN', "SET LOCAL app.local = 'me'", 'ROLLBACK'],
    ['app.inner', 'SELECT become()'],
    ['app.computed', "SELECT set_config('app.' || 'computed', 'me', true)"],
  ]) {
    await asNew(acme.url, ...made);
    t.equal(await asNew(acme.url, 'BEGIN', `SELECT current_setting('${name}', true)`), 'null', name);
  }
  const [early] = await clients(t, acme.url, 1);
  const [starter] = await clients(t, acme.url, 1, { 'app.startup': 'me' });
  await starter.sql('SELECT 1');
  t.equal(await early.sql('SHOW app.startup'), '42704', 'nor does that of a later one, when it is asked for by name');
});

t.test('nor is there a temporary schema, a random seed, or the rest of a cached range', async (t) => {
  await asNew(scratch.url, 'CREATE TEMP TABLE brief ON COMMIT DROP AS SELECT 1');
  t.equal(await asNew(scratch.url, "SET temp_buffers = '16MB'; SELECT pg_my_temp_schema()"), '0');
  const seeded = await asNew(scratch.url, 'SELECT setseed(0.5)', 'SELECT random()');
  await asNew(scratch.url, 'SELECT setseed(0.5)', 'DISCARD ALL');
  t.not(await asNew(scratch.url, 'SELECT random()'), seeded);
  const draw = "INSERT INTO item VALUES (nextval('cached')) RETURNING v";
  t.same([await asNew(scratch.url, draw), await asNew(scratch.url, draw)], ['1', '11']);
});
