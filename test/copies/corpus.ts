/** One tenant that holds everything awkward, and a way to tell whether a copy of it is whole. */
import { readFileSync } from 'node:fs';
import type { Test } from 'tap';
import type { Account } from '../support/api.js';
import { connect, query } from '../support/postgres.js';
import { pgProgram, run } from '../support/programs.js';
import type { TenantryNode } from '../support/tenantry.js';
import { everyKindRows } from '../tenants/every-kind.js';

const file = (name: string) => readFileSync(new URL(name, import.meta.url), 'utf8');
const majorOf = async (url: string) =>
  Math.floor((await query(url, 'SHOW server_version_num'))[0].server_version_num / 1e4);

/** Makes the blueprint `corpus`. */
export async function defineCorpus(account: Account) {
  const { url } = await account.workspace('corpus');
  const major = await majorOf(url);
  const own = major < 17 ? file('corpus-15.sql') : major >= 18 ? file('corpus-18.sql') : '';
  await query(url, file('../tenants/every-kind.sql') + file('corpus.sql') + own);
}

/** A tenant with rows, and with settings and extensions that an operator has made on the server. */
export async function corpusTenant(node: TenantryNode, account: Account, id: string, database: object = {}) {
  const { url } = await account.tenant(id, 'corpus', database);
  const physical = await node.physicalUrl(url);
  const name = new URL(physical).pathname.slice(1);
  await query(
    physical,
    `ALTER DATABASE ${name} SET TimeZone = 'Asia/Tokyo'; ALTER DATABASE ${name} SET app.note = 'it''s; a \\ = b';
     ALTER DATABASE ${name} SET search_path = "$user", public, "Other"; ALTER DATABASE ${name} SET array_nulls = off;
     ALTER ROLE ${name}_read IN DATABASE ${name} SET work_mem = '5MB';
     CREATE EXTENSION autoinc; CREATE EXTENSION earthdistance CASCADE;
     SELECT set_config('role', relowner::regrole::text, true) FROM pg_class WHERE relname = 'posts';
     CREATE TABLE places (north float8, spot earth GENERATED ALWAYS AS (ll_to_earth(north, 0)) STORED);
     CREATE INDEX ON places USING gist (ll_to_earth(north, 0)); INSERT INTO places VALUES (0)`,
  );
  await query(url, 'SELECT add_legacy()');
  await writeRows(url, 1);
  return url;
}

/** Each round inserts, and changes what earlier rounds wrote. */
export async function writeRows(url: string, round: number) {
  await query(url, everyKindRows(round));
  await query(
    url,
    `BEGIN; SET LOCAL app.who = 'user ${round}'; SET LOCAL TimeZone = 'Asia/Tokyo';
     INSERT INTO shouts VALUES ('Olé ${round}');
     INSERT INTO z_rates VALUES (${round}, 7); INSERT INTO a_orders VALUES (${round}); INSERT INTO seats VALUES (${round});
     SET LOCAL search_path = app, public;
     INSERT INTO posts (title, aliases) VALUES (' Café ${round}', '{One}'); UPDATE posts SET aliases = aliases || title;
     INSERT INTO by_slug VALUES ('Café ${round}');
     INSERT INTO labels (path, tags, a, b) VALUES ('a.b', 'a=>1', 'Same', 'sAME'); UPDATE labels SET tags = 'n=>${round}';
     INSERT INTO passes (ends, renews) VALUES (now() + '1 us', now() + '1 us'); INSERT INTO brief_passes VALUES (now() + '1 us');
     INSERT INTO signed (who) VALUES ('user ${round}'); INSERT INTO secrets VALUES (${round}, 'user ${round}', ${round});
     INSERT INTO folders VALUES (${round}, ${round}), (-${round}, NULL); INSERT INTO files VALUES (${round}, ${round}), (-${round}, -${round});
     DELETE FROM folders WHERE id < 0;
     INSERT INTO events SELECT ${round} * 10 + n, '2020-01-01' FROM generate_series(1, 4) n;
     INSERT INTO lettered SELECT unnest(enum_range(NULL::letter)), ${round};
     INSERT INTO "DATA"."two\nlines" VALUES (E'\\\\.\\n\\\\.\\nCOPY x FROM stdin;\\r', 'text <b/>', 'app.posts',
       ARRAY[NULL, 'Infinity', '-0', 1e-300]::float8[], '{[1,2), [5,)}', 'a:1', '101');
     INSERT INTO ruled VALUES (${round}); INSERT INTO unanalyzable VALUES (0);
     SELECT refresh_all(); COMMIT`,
  );
  if ((await majorOf(url)) < 18 || !(await query(url, "SELECT to_regclass('virtual') AS found"))[0].found) return;
  await query(
    url,
    `INSERT INTO virtual VALUES (${round}); UPDATE virtual SET n = n + 1; INSERT INTO unenforced VALUES (-1, 404, 0);
     INSERT INTO bookings VALUES (${round}, '[1,2)'); UPDATE bookings SET during = int4range(1, upper(during) + 1)`,
  );
}

const RELATIONS = `
  SELECT oid::regclass::text AS name, relkind, relpersistence = 'u' AS unlogged FROM pg_class
  WHERE oid >= 16384 AND relkind IN ('r', 'p', 'm', 'v', 'S') AND relispopulated AND relname !~ '^lettered_'
    AND relpersistence <> 't'`;
const FACTS = {
  'large objects': 'SELECT oid, lo_get(oid) FROM pg_largeobject_metadata',
  'populated views': 'SELECT matviewname FROM pg_matviews WHERE ispopulated',
  settings: `SELECT right(setrole::regrole::text, 5), setting FROM pg_db_role_setting, unnest(setconfig) setting
    WHERE setdatabase = (SELECT oid FROM pg_database WHERE datname = current_database())`,
};

/** Definitions, rights, rows and settings, read past the proxy. */
export async function contentsOf(
  node: TenantryNode,
  url: string,
  { pgDump = pgProgram('pg_dump'), unlogged = true } = {},
) {
  const physical = await node.physicalUrl(url);
  const { stdout, stderr, code } = await run(pgDump, ['--schema-only', '--no-publications', '--dbname', physical]);
  if (code !== 0) throw new Error(stderr);
  // From 16 on, a view's columns are printed without their table.
  const definitions = stdout
    .replace(/\b(z_rates|labels|posts|heir)\./g, '')
    .split('\n')
    .filter((line) => !/^(\\(un)?restrict|--|$)/.test(line));
  const contents: Record<string, string[]> = { definitions: definitions.sort() };
  const client = await connect(physical, { options: '-c search_path=app,public -c TimeZone=UTC' });
  const read = async (from: string) =>
    (await client.query(`SELECT found::text AS row FROM (${from}) found`)).rows.map(({ row }) => row).sort();
  for (const relation of (await client.query(RELATIONS)).rows) {
    const columns = relation.relkind === 'S' ? 'last_value, is_called' : '*';
    // Recovery brings a sequence back some steps ahead, and unlogged tables empty.
    if (!unlogged && (relation.unlogged || relation.relkind === 'S')) continue;
    contents[relation.name] = await read(`SELECT ${columns} FROM ${relation.name}`);
  }
  for (const [name, sql] of Object.entries(FACTS)) contents[name] = await read(sql);
  await client.end();
  return contents;
}

/** The copy holds the same, is analyzed, finds rows by its indexes, and enforces its constraints. */
export async function assertWhole(t: Test, node: TenantryNode, url: string, expected: object, options = {}) {
  t.strictSame(await contentsOf(node, url, options), expected, 'it holds the same');
  const analyzed = `SELECT DISTINCT tablename::text FROM pg_stats WHERE tablename IN ('events', 'posts', 'slugs') ORDER BY 1`;
  t.same(await query(url, analyzed), [{ tablename: 'events' }, { tablename: 'posts' }, { tablename: 'slugs' }]);
  const byIndex = `SET search_path = app, public; SET enable_seqscan = off; SELECT id FROM posts WHERE slug(title) = 'cafe-1'`;
  t.same(await query(url, byIndex), [{ id: 1 }]);
  const refused = {
    'INSERT INTO passes (id, ends) VALUES (0, now())': '23514',
    'INSERT INTO passes (id, renews) VALUES (0, now())': '23514',
    'INSERT INTO files VALUES (0, 404)': '23503',
  };
  for (const [statement, code] of Object.entries(refused)) await t.rejects(query(url, statement), { code }, statement);
}
