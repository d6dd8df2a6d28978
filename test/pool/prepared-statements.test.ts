import t from 'tap';
import { query } from '../support/postgres.js';
import { clients, install } from './installation.js';
import { B, batch, C, E, P, Q, SYNC, type WireClient } from './wire-client.js';

/** Through a function, the proxy does not see that the statements of a backend are being listed. */
const SCHEMA = `
  CREATE FUNCTION held(pattern text) RETURNS TABLE (statements bigint, generic_plans numeric) LANGUAGE sql AS $$
    SELECT count(*), sum(generic_plans) FROM pg_prepared_statement() WHERE statement LIKE pattern $$;
  CREATE TABLE item (id int PRIMARY KEY, kind int);
  CREATE INDEX ON item (kind)`;

const { node, account, workspace, tenant } = await install(t);
const { url, directUrl } = await workspace({ pool_size: 1 }, SCHEMA);
await query(url, 'INSERT INTO item SELECT n, n / 5000 FROM generate_series(1, 5000) n; ANALYZE item');

const run = (client: WireClient, name: string, ...values: string[]) => client.result(B(name, values), E(), SYNC);

/** The distinct results of running an unnamed statement often enough for the proxy to prepare it. */
async function repeat(client: WireClient, sql: string, values: string[] = [], times = 8) {
  const results = new Set<string>();
  for (let count = 0; count < times; count++) results.add(await client.result(batch(sql, values)));
  return [...results];
}

t.test('a name means what its own client prepared, through errors, DEALLOCATE and DISCARD', async (t) => {
  const [a, b] = await clients(t, url, 2);
  await a.send(P('s', "SELECT 'a'"), P('', "SELECT 'unnamed'"), SYNC);
  t.equal(await run(b, 's'), '26000');
  t.equal(await b.result(P('s', 'SELEC'), SYNC), '42601');
  await b.send(P('s', "SELECT 'b'"), SYNC);
  await b.result(batch('SELECT 0'));
  t.same(
    [await run(a, ''), await run(a, 's'), await run(b, 's'), await a.sql('EXECUTE s')],
    ['unnamed', 'a', 'b', 'a'],
  );
  t.equal(await a.result(P('s', 'SELECT 1'), SYNC), '42P05');
  await b.send(P('outer', 'EXECUTE s'), SYNC);
  t.same([await run(a, 's'), await b.sql('EXECUTE "outer"')], ['a', 'b']);
  await b.result(B('missing'), C('S', 's'), SYNC);
  await a.sql('DISCARD ALL');
  t.same([await run(a, 's'), await run(b, 's')], ['26000', 'b']);
  t.same([await a.sql('DEALLOCATE s'), await b.sql('DEALLOCATE s'), await run(b, 's')], ['26000', 'ok', '26000']);
});

t.test("what dynamic SQL prepares or drops is its own client's affair", async (t) => {
  const [a, b] = await clients(t, url, 2);
  await a.sql('CREATE FUNCTION run(code text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE code; END $$');
  await b.send(P('s', "SELECT 'b'"), SYNC);
  await a.send(batch('SELECT run($1)', ['DEALLOCATE ALL']));
  t.equal(await run(b, 's'), 'b');
  await a.send(batch('SELECT run($1)', ["PREPARE hidden AS SELECT 'a'"]));
  const asked = b.sql('EXECUTE hidden');
  t.equal(await a.sql('EXECUTE hidden'), 'a');
  a.close();
  t.equal(await asked, '26000');
});

t.test('a backend keeps a bounded number, and an evicted statement still works', async (t) => {
  const [client] = await clients(t, url, 1);
  const numbers = Array.from({ length: 700 }, (_, n) => `${n}`);
  await client.send(...numbers.map((n) => P(`s${n}`, `SELECT ${n}`)), SYNC);
  const held = () => client.sql("SELECT statements FROM held('%')").then(Number);
  t.ok((await held()) <= 260, 'after one batch of Parses');
  t.equal(await client.result(...numbers.flatMap((n) => [B(`s${n}`), E()]), SYNC), numbers.join());
  t.ok((await held()) <= 260, 'after one batch of Binds');
});

t.test('a statement whose result has changed fails as on PostgreSQL, on any backend', async (t) => {
  const [client, other] = await clients(t, url, 2);
  await client.sql('CREATE TABLE grows AS SELECT 1 AS x');
  await client.send(P('s', 'TABLE grows'), SYNC);
  await other.sql('ALTER TABLE grows ADD y int');
  t.equal(await other.result(P('s', 'TABLE grows'), B('s'), E(), SYNC), '1|null');
  t.equal(await run(client, 's'), '0A000');
  t.match(client.error, 'RevalidateCachedQuery');
});

t.test('a repeated unnamed statement is prepared, and the client cannot list it', async (t) => {
  const [client] = await clients(t, url, 1);
  const sql = 'SELECT kind FROM item WHERE id = $1';
  const first = await client.send(batch(sql, ['5000']));
  t.same(await repeat(client, sql, ['5000'], 60), ['1']);
  t.same(await client.send(batch(sql, ['5000'])), first);
  t.equal(await run(client, '', '1'), '0', 'it is still the unnamed statement');
  t.same(await client.send(batch(sql, ['x'])), ['1', 'E 22P02', 'Z I']);
  await client.send(batch(sql, []));
  t.match(client.error, 'prepared statement "" requires 1');
  await repeat(client, sql, ['1']);
  t.equal(await client.sql(`SELECT statements FROM held('${sql}')`), '1');
  t.equal(await client.sql('SELECT count(*) FROM pg_prepared_statement()'), '0');
});

t.test('Queries that differ only in their keys share a statement, and are answered as by PostgreSQL', async (t) => {
  const [[client], [direct]] = [await clients(t, url, 1), await clients(t, directUrl, 1)];
  const differences = async (text: string, keys: (number | string)[]) => {
    const found = [];
    for (const sql of keys.map((key) => text.replaceAll('?', `${key}`))) {
      const answer = async (each: WireClient) => `${await each.send(Q(sql))} ${each.error}`;
      const [got, wanted] = [await answer(client), await answer(direct)];
      if (got !== wanted) found.push({ sql, got, wanted });
    }
    return found;
  };
  const keys = [1, 2, 3, 4, 5, 6, 0, '007', 999_999_999, 9_999_999_999, 1.5, '2e0', -1];
  for (const text of [
    'SELECT id AS key, ? = ? FROM item WHERE id = ? AND kind >= 0 LIMIT 1;',
    'SELECT id = ? FROM item WHERE id < 3 GROUP BY id = ? ORDER BY 1',
    'SELECT 1 / (id - 6) FROM item WHERE id=?',
    'SELECT 1 / 0 FROM item WHERE id = ?',
    'SELECT FROM item WHERE id = ? AND nonsense',
    'SELECT $1 FROM item WHERE id = ?',
    'SELECT id FROM item WHERE id = ? / 0 OR id::text = ?',
    `SELECT id AS ${'long'.repeat(20)} FROM item WHERE id = ?`,
  ]) {
    t.same(await differences(text, keys), [], text);
  }
  await client.sql('CREATE TABLE keyed (id int PRIMARY KEY); INSERT INTO keyed VALUES (1)');
  const lookUp = 'SELECT * FROM keyed WHERE id = ?';
  t.same(await differences(lookUp, keys.slice(0, 6)), []);
  t.equal(await client.sql("SELECT statements FROM held('%keyed WHERE id = $1')"), '1');
  await query(await node.physicalUrl(url), 'ALTER TABLE keyed ADD more int DEFAULT 2');
  t.same(await differences(lookUp, [1, 1]), [], 'after DDL that no proxy saw');
  await direct.send(P('', 'SELECT 1'), SYNC);
  await client.send(P('', 'SELECT 1'), SYNC);
  await differences(lookUp, [1]);
  t.same([await run(client, ''), await run(direct, '')], ['26000', '26000'], 'it drops the unnamed statement');
});

t.test('a statement over skewed values never gets a generic plan', async (t) => {
  const [client] = await clients(t, url, 1);
  const sql = 'SELECT count(*) FROM item WHERE kind = $1';
  for (let round = 0; round < 6; round++) {
    t.same(await repeat(client, sql, ['0'], 9), ['4999']);
    t.equal(await client.sql(`SELECT generic_plans FROM held('${sql}')`), '0');
  }
});

t.test('literals are read by the clock and the settings of each run', async (t) => {
  const [client, other] = await clients(t, url, 2);
  for (const literal of ["'now'", "'NOW'", '$$ now $$', "E'n\\x6fw'", "'n'\n'ow'", "U&'n!006fw' UESCAPE '!'"]) {
    t.same(await repeat(client, `SELECT ${literal}::timestamptz = now()`), ['t'], literal);
  }
  t.same(await repeat(client, `SELECT lower('[n"o"w,)'::tstzrange) = now()`), ['t']);
  await other.sql("SET DateStyle = 'ISO, DMY'; SET array_nulls = off; CREATE SCHEMA s; SET search_path = s");
  await other.sql('CREATE TABLE item AS SELECT 7 AS id');
  for (const [sql, mine, theirs] of [
    ["SELECT '01/02/2020'::date", '2020-01-02', '2020-02-01'],
    ["SELECT ('{NULL}'::text[])[1] IS NULL", 't', 'f'],
    ['SELECT min(id) FROM item', '1', '7'],
  ]) {
    t.same([await repeat(client, sql), await repeat(other, sql)], [[mine], [theirs]], sql);
  }
});

t.test('result shapes and parameter types follow a deployment, and DDL that no proxy saw', async (t) => {
  const acme = await tenant({ pool_size: 1 }, 'CREATE TABLE item (id int)');
  const [client] = await clients(t, acme.url, 1);
  const sql = 'SELECT * FROM item WHERE id = $1';
  await client.sql('INSERT INTO item VALUES (1)');
  t.same(await repeat(client, sql, ['1']), ['1']);
  await account.post(`/workspaces/${acme.blueprint}/queries`, { query: 'ALTER TABLE item ADD x int DEFAULT 2' });
  await account.deploy(acme.blueprint);
  t.same(await repeat(client, sql, ['1']), ['1|2']);
  const physical = await node.physicalUrl(acme.url);
  await query(physical, 'ALTER TABLE item DROP x');
  t.same(await repeat(client, sql, ['1']), ['1']);
  await query(physical, "ALTER TABLE item ALTER id TYPE text USING 'one'");
  t.same(await repeat(client, sql, ['one']), ['one']);
  await query(physical, 'DROP TABLE item');
  t.same(await client.send(batch(sql, ['1'])), ['E 42P01', 'Z I']);
});

t.test('TENANTRY_AUTO_PREPARE turns it off', async (t) => {
  await node.stop();
  await node.start({ TENANTRY_AUTO_PREPARE: 'false' });
  const [client] = await clients(t, url, 1);
  await repeat(client, 'SELECT min(id) FROM item');
  t.equal(await client.sql("SELECT statements FROM held('%min(id)%')"), '0');
});

t.test('a statement that another client has prepared is prepared while no backend is free', async (t) => {
  const [holder, other] = await clients(t, url, 2);
  const sql = 'SELECT kind + 7 FROM item WHERE id = $1';
  await holder.send(P('first', sql), SYNC);
  await holder.sql('BEGIN');
  await other.send(P('second', sql), SYNC);
  const invalid = other.result(P('third', 'SELECT missing FROM item'), SYNC);
  await holder.sql('COMMIT');
  t.equal(await invalid, '42703', 'any other waits for PostgreSQL to check it');
  t.equal(await run(other, 'second', '1'), '7');
  t.equal(await run(holder, 'second', '1'), '26000');
});
