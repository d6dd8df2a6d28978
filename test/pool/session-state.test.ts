import t from 'tap';
import { query } from '../support/postgres.js';
import { borrowTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { clients, withShortcuts } from './installation.js';
import { batch, Q, WireClient } from './wire-client.js';

const SCHEMA = `
  CREATE TABLE item (id serial PRIMARY KEY);
  CREATE TABLE note (body text);
  CREATE FUNCTION become(who text) RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.who', who, false) $$;
  CREATE FUNCTION nested(who text) RETURNS text LANGUAGE sql BEGIN ATOMIC SELECT become(who); END;
  CREATE FUNCTION grumble() RETURNS void LANGUAGE plpgsql AS $$ BEGIN RAISE NOTICE 'Prepare it; set %', 1; END $$;
  CREATE FUNCTION put(name text, value text) RETURNS text LANGUAGE sql AS $$ SELECT set_config(name, value, false) $$;
  CREATE FUNCTION run(code text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE code; END $$;
  CREATE FUNCTION grab() RETURNS void LANGUAGE sql AS $$ SELECT pg_advisory_lock(7) $$;
  CREATE PROCEDURE half() LANGUAGE plpgsql AS $$ BEGIN SET app.who = 'me'; COMMIT; PERFORM 1/0; END $$;
  CREATE FUNCTION remark() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM become(NEW.body); RETURN NEW; END $$;
  CREATE TRIGGER remark BEFORE INSERT ON note FOR EACH ROW EXECUTE FUNCTION remark()`;
const WHO = "SELECT nullif(current_setting('app.who', true), '')";

const { node, account, workspace, tenant, metric } = await withShortcuts(await borrowTenantry(t));
const single = await workspace({ pool_size: 1 }, SCHEMA);
const pair = await workspace({ pool_size: 2 }, SCHEMA);
const pinned = (reason = '') => metric(`pinned_clients${reason && `{reason="${reason}"`}`);
t.beforeEach(() => until('nobody is pinned', async () => (await pinned()) === 0));

/** On a pool of one, the other client is served only if `client` is not pinned. */
async function whoIsWho(client: WireClient, other: WireClient) {
  return [await other.sql(WHO), await client.sql(WHO), await other.result(batch(WHO))].join();
}

t.test('a setting follows its client and reaches no other, however it was made', async (t) => {
  const ways = [
    Q("SET app.who = 'me'"),
    Q(`set session "App"."Who" to me`),
    Q("SELECT pg_catalog.set_config('app.who', 'me', false)"),
    batch('SELECT set_config($1, $2, $3)', ['app.who', 'me', 'false']),
    Q("SELECT become('me')"),
    Q("SELECT ('me').become"),
    batch('SELECT * FROM nested($1)', ['me']),
    Q("SELECT run('SET app.who = me')"),
    batch('SELECT run($1)', ['SET app.who = me']),
    Q("INSERT INTO note VALUES ('me')"),
    Q("DO $$ BEGIN PERFORM become('me'); END $$"),
    Q('CALL half()'),
    Q("PREPARE p AS SELECT become('me'); EXECUTE p"),
    Q("SET app.who = 'me'; COMMIT; SELECT 1/0"),
    Q("SET app.who = 'me'; COMMIT; BEGIN; SET app.who = 'undone'; ROLLBACK"),
    Q("BEGIN; SET app.who = 'me'; SAVEPOINT s; RESET ALL; ROLLBACK TO s; SET LOCAL app.who = 'brief'; COMMIT"),
    Q(`CREATE FUNCTION pg_temp.f() RETURNS void LANGUAGE sql AS 'SET app.who = me';
       SELECT pg_temp.f(); DROP FUNCTION pg_temp.f`),
  ];
  const [other] = await clients(t, single.url, 1);
  for (const way of ways) {
    const client = await WireClient.connect(single.url);
    await client.send(way);
    t.equal(await whoIsWho(client, other), 'null,me,null', way.toString('latin1', 5).replace(/[^ -~]+/g, ' '));
    client.close();
  }
});

t.test('a view that sets something counts from the moment that it is made or deployed', async (t) => {
  const acme = await tenant({ pool_size: 1 }, SCHEMA);
  const [client, other] = await clients(t, acme.url, 2);
  t.equal(await whoIsWho(client, other), 'null,null,null');
  const view = "CREATE VIEW me AS SELECT set_config('app.who', 'me', false)";
  await account.post(`/workspaces/${acme.blueprint}/queries`, { query: view });
  await account.deploy(acme.blueprint);
  await client.sql('TABLE me');
  t.equal(await whoIsWho(client, other), 'null,me,null');
});

t.test('so does other code that a statement reaches without seeming to call it', async (t) => {
  const { url } = await workspace({ pool_size: 1 }, 'CREATE TABLE one AS SELECT 1 AS n');
  const body = "RETURNS text LANGUAGE sql AS $$ SELECT set_config('app.who', 'me', false) $$";
  for (const [make, use] of [
    ["CREATE VIEW s.v AS SELECT set_config('app.who', 'me', false)", 'TABLE s.v'],
    ["CREATE DOMAIN s.d text CHECK (set_config('app.who', VALUE, false) > '')", "SELECT 'me'::s.d"],
    ["CREATE FUNCTION s.f(a text = set_config('app.who', 'me', false)) RETURNS text RETURN a", 'SELECT s.f()'],
    [`CREATE FUNCTION s.round() ${body}`, 'SELECT s.round()'],
    [`CREATE FUNCTION s.f(one) ${body}; SET search_path = s, public`, 'SELECT one.f FROM one'],
    [
      `CREATE FUNCTION s.f(int) ${body}; CREATE OPERATOR s.! (RIGHTARG = int, FUNCTION = s.f)`,
      'SELECT OPERATOR(s.!) 1',
    ],
  ]) {
    const [client, other] = await clients(t, url, 2);
    for (const sql of ['DROP SCHEMA IF EXISTS s CASCADE; CREATE SCHEMA s', make, use]) await client.sql(sql);
    t.equal(await whoIsWho(client, other), 'null,me,null', use);
  }
});

t.test('a setting that no text gives away still reaches no other client', async (t) => {
  const [client, other] = await clients(t, single.url, 2);
  t.equal(await client.sql(`SELECT FROM run(reverse('em = ohw.ppa TES')) WHERE random() < 0; ${WHO}`), 'me');
  t.equal(await other.sql(WHO), 'null');
});

t.test('a computed name pins, and goes with its client', async (t) => {
  const [other] = await clients(t, single.url, 1);
  for (const sql of [
    "SELECT set_config('app.' || 'who', 'me', false)",
    "SELECT put('app.who', 'me')",
    "SELECT run('SET app.' || 'who = me')",
  ]) {
    const client = await WireClient.connect(single.url);
    await client.sql(sql);
    const asked = other.sql(WHO);
    t.equal(await client.sql(WHO), 'me', sql);
    client.close();
    t.equal(await asked, 'null');
  }
});

t.test('row-level security shows each of 20 clients on two backends its own rows, and none is pinned', async (t) => {
  const { url } = await tenant(
    { pool_size: 2 },
    `CREATE TABLE secret (owner text); ALTER TABLE secret ENABLE ROW LEVEL SECURITY;
     CREATE POLICY own ON secret USING (owner = current_setting('app.who', true))`,
  );
  await query(await node.physicalUrl(url), 'INSERT INTO secret SELECT generate_series(0, 19)');
  const work = (await clients(t, url, 20)).map(async (client, n) => {
    await client.sql(`SET app.who = '${n}'`);
    await client.sql(`SET lock_timeout = ${n + 1}001`);
    const seen = new Set<string>();
    for (let round = 0; round < 8; round++) {
      seen.add(await client.result(batch("SELECT owner, current_setting('lock_timeout') FROM secret")));
    }
    t.same([...seen], [`${n}|${n + 1}001ms`]);
  });
  await Promise.all(work);
  t.equal(await pinned(), 0);
});

t.test('start-up values are the defaults, and a client hears of each reported change', async (t) => {
  for (const url of [single.url, single.directUrl]) {
    const [client] = await clients(t, url, 1, { TimeZone: 'Asia/Tokyo', client_encoding: 'LATIN1', 'app.who': 'me' });
    const [other] = await clients(t, url, 1);
    await client.sql("SET TIME ZONE 'Europe/Oslo'");
    t.equal(await other.sql('SHOW client_encoding'), 'UTF8');
    t.equal(await client.sql('SELECT chr(233)'), 'é');
    t.match(client.parameters, { TimeZone: 'Europe/Oslo', client_encoding: 'LATIN1' });
    await client.sql("SELECT set_config('app.who', NULL, false)");
    t.equal(await client.sql(WHO), 'me');
    t.equal(await client.result(batch('DISCARD ALL')), 'ok');
    t.same([client.parameters.TimeZone, await client.sql('SHOW TimeZone')], ['Asia/Tokyo', 'Asia/Tokyo']);
  }
  await t.rejects(WireClient.connect(single.url, { options: '-c work_mem=lots' }), { code: '22023' });
  await t.rejects(WireClient.connect(single.url, { nonsense: '1' }), { code: '42704' });
});

t.test('SET ROLE follows its client', async (t) => {
  const [client, other] = await clients(t, single.url, 2);
  const owner = await client.sql('SELECT current_user');
  await client.sql('SET ROLE NONE');
  t.equal(await other.sql('SELECT current_user'), owner);
  t.equal(await client.sql('SELECT current_user = session_user'), 't');
});

t.test('state that cannot move keeps its backend while it exists, and no longer', async (t) => {
  const [client, other] = await clients(t, single.url, 2);
  for (const [reason, make, drop] of [
    ['listen', 'DO $$ BEGIN LISTEN a; LISTEN b; UNLISTEN a; END $$', 'UNLISTEN b'],
    ['advisory_lock', 'BEGIN; SELECT pg_advisory_lock(1); ROLLBACK', 'SELECT pg_advisory_unlock_all()'],
    ['advisory_lock', 'SELECT grab()', 'SELECT pg_advisory_unlock(7)'],
    ['cursor', 'DECLARE c CURSOR WITH HOLD FOR SELECT 1', 'CLOSE ALL'],
    ['temp', 'SELECT 1 INTO TEMP mine', 'DROP TABLE mine'],
    ['temp', "SELECT run('CREATE TEMP SEQUENCE s')", 'DISCARD TEMP'],
    ['setting', "SELECT put('app.who', 'me')", 'DISCARD ALL'],
  ]) {
    await client.sql(make);
    await until(`${make} pins`, () => pinned(reason));
    const waiting = other.sql(WHO);
    await client.sql('SELECT 1');
    t.equal(await metric('waiting_clients'), 1, make);
    await client.sql(drop);
    t.equal(await waiting, 'null', drop);
  }
  for (const sql of [
    'BEGIN; LISTEN a; ROLLBACK',
    'SELECT pg_advisory_xact_lock(1)',
    'SELECT grumble()',
    "DO $$ BEGIN INSERT INTO item SELECT WHERE 'Discard it' = ''; END $$",
    'CREATE TEMP TABLE brief () ON COMMIT DROP',
    "SELECT set_config('app.' || 'who', 'brief', true)",
  ]) {
    await client.sql(sql);
    t.equal(await other.sql(WHO), 'null', `${sql} does not pin`);
  }
});

t.test('a client that leaves takes its locks and temporary tables along', async (t) => {
  const [client, other] = await clients(t, single.url, 2);
  await client.sql('SELECT pg_advisory_lock(1); CREATE TEMP TABLE mine (); LISTEN a');
  client.close();
  t.equal(await other.sql('TABLE mine'), '42P01');
  t.equal(await other.sql('SELECT 1 FROM pg_advisory_xact_lock(1)'), '1');
});

const INSERT = 'INSERT INTO item DEFAULT VALUES RETURNING id';
const CURRVAL = "SELECT currval('item_id_seq'), lastval()";

t.test("currval and lastval never give another client's value", async (t) => {
  const [client, other] = await clients(t, single.url, 2);
  await client.sql(INSERT);
  const id = await other.sql(INSERT);
  t.equal(await client.sql(CURRVAL), '55000', 'the pool ran short');
  t.equal(await client.sql(`${INSERT}; ${CURRVAL}`), `${+id + 1},${+id + 1}|${+id + 1}`);
  client.close();
  t.equal(await other.sql('SELECT lastval()'), '55000');
});

t.test('they work after an INSERT while the pool has room, and the caller is not pinned', async (t) => {
  const [client, other] = await clients(t, pair.url, 2);
  const id = await client.sql(INSERT);
  await other.sql(INSERT);
  t.equal(await pinned(), 0);
  t.equal(await client.sql(CURRVAL), `${id}|${id}`);
  t.equal(await client.sql(CURRVAL), `${id}|${id}`, 'again');
  t.equal(await pinned(), 0);
});

t.test('they work after nextval, however busy the pool is', async (t) => {
  const [client, ...others] = await clients(t, pair.url, 5);
  const id = await client.sql("SELECT nextval('item_id_seq')");
  await Promise.all(others.map((other) => other.sql(`${INSERT}; SELECT pg_sleep(0.02)`)));
  t.equal(await client.sql(CURRVAL), `${id}|${id}`);
});
