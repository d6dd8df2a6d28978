import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { countBackends, SLEEPING } from '../support/backends.js';
import { query, startPostgres, withParts } from '../support/postgres.js';
import { cleanEnv, pgProgram, psql, run } from '../support/programs.js';
import { scratchFolder } from '../support/scratch.js';
import { until } from '../support/wait.js';
import { POOL_SIZE, startRig } from './rig.js';

const [rig, plain] = await Promise.all([startRig(t), startPostgres()]);
const { node, account } = rig;
const folder = scratchFolder();
const workspace = await rig.workspace(
  'shop',
  `CREATE EXTENSION citext;
   CREATE TYPE mood AS ENUM ('glad', 'sad');
   CREATE TABLE notes (id serial PRIMARY KEY, title citext NOT NULL, mood mood DEFAULT 'glad');
   CREATE SCHEMA billing;
   CREATE TABLE billing.invoices (id int GENERATED ALWAYS AS IDENTITY, note int REFERENCES notes, scan bytea);
   CREATE VIEW titles AS SELECT title FROM notes;
   CREATE FUNCTION shout(text) RETURNS text LANGUAGE sql RETURN upper($1)`,
);
const tenant = await account.tenant('acme', 'shop');

/** The output of a program that must succeed without a warning. */
async function quietly(program: string, args: string[], input?: string) {
  const { code, stdout, stderr } = await run(pgProgram(program), args, { input });
  if (code !== 0 || stderr) throw new Error(`${program} ended with ${code}: ${stderr}`);
  return stdout;
}

async function plainDatabase(name: string) {
  await query(plain.url, `CREATE DATABASE ${name}`);
  return withParts(plain.url, { pathname: name });
}

const runScript = (url: string, script: string) => quietly('psql', ['-XAtq', '-v', 'ON_ERROR_STOP=1', url], script);

await t.test('psql changes rows, in transactions too', async (t) => {
  const output = await runScript(
    tenant.url,
    `INSERT INTO notes (title) VALUES ('a'), ('b'), ('c');
     UPDATE notes SET title = 'B' WHERE title = 'b';
     DELETE FROM notes WHERE title = 'a';
     BEGIN; INSERT INTO notes (title) VALUES ('kept'); COMMIT;
     BEGIN; DELETE FROM notes; ROLLBACK;
     \\set FETCH_COUNT 2
     SELECT title FROM notes ORDER BY id;`,
  );
  t.equal(output, 'B\nc\nkept\n');
  t.match(await psql(tenant.url, 'DROP TABLE notes'), { stderr: /42501: DDL not allowed.*\nHINT: .*shop_workspace/ });
});

await t.test('psql describes a tenant as it does without the proxy', async (t) => {
  const script = ['\\d', '\\d+ notes', '\\d billing.*', '\\df shout', '\\dT+ mood', '\\dn', '\\dx', '\\sv titles'].join(
    '\n',
  );
  const described = await runScript(tenant.url, script);
  t.match(described, /title\|citext\|\|not null/);
  t.equal(described, await runScript(await node.physicalUrl(tenant.url, 'admin'), script));
});

await t.test('psql copies in and out', async (t) => {
  const [sent, received] = [join(folder, 'sent.csv'), join(folder, 'received.csv')];
  const csv = Array.from({ length: 20_000 }, (_, n) => `"é, ""${n}""\nnext line",sad\n`).join('');
  writeFileSync(sent, csv);
  await runScript(
    tenant.url,
    `\\copy notes (title, mood) FROM '${sent}' csv
     \\copy (SELECT title, mood FROM notes WHERE mood = 'sad' ORDER BY id) TO '${received}' csv
     DELETE FROM notes WHERE mood = 'sad'`,
  );
  t.ok(readFileSync(received, 'utf8') === csv, 'the same bytes');

  writeFileSync(sent, `${csv}bad,angry\n${csv}`);
  const input = `\\copy notes (title, mood) FROM '${sent}' csv\nSELECT count(*) FROM notes`;
  const result = await run(pgProgram('psql'), ['-XAtq', tenant.url], { input });
  t.match(result, { stderr: /invalid input value for enum mood/, stdout: /^3\n$/ }, 'a bad line undoes the copy');
});

await t.test("Ctrl-C cancels psql's query", async (t) => {
  const child = spawn(pgProgram('psql'), ['-X', '-c', 'SELECT pg_sleep(600)', tenant.url], { env: cleanEnv() });
  t.teardown(() => child.kill());
  const ended = Promise.all([text(child.stderr), once(child, 'close')]);
  await until('it sleeps', () => countBackends(node.serverUrl, SLEEPING));
  child.kill('SIGINT');
  t.match((await ended)[0], /canceling statement due to user request/);
  t.equal(await countBackends(node.serverUrl, SLEEPING), 0);
});

await t.test("pg_dump's copy of a tenant loads into plain PostgreSQL", async (t) => {
  await query(tenant.url, "INSERT INTO billing.invoices (note, scan) SELECT max(id), '\\x00ff' FROM notes");
  const [{ file }] = await query(tenant.url, "SELECT lo_from_bytea(0, 'attached') AS file");
  const contents = `SELECT (SELECT json_agg(notes ORDER BY id) FROM notes) AS notes, shout('x'), lo_get(${file}),
    (SELECT json_agg(invoices) FROM billing.invoices) AS invoices, (SELECT last_value FROM notes_id_seq)`;
  const expected = await query(tenant.url, contents);

  for (const role of ['read', 'write', 'admin']) {
    const key = await account.post('/apikeys', { name: role, role, scope_type: 'tenant', scope_values: ['acme'] });
    const url = withParts(tenant.url, { password: key.proxy_password });
    const copy = await plainDatabase(`by_${role}`);
    await runScript(copy, await quietly('pg_dump', ['--no-owner', '--no-privileges', url]));
    t.strictSame(await query(copy, contents), expected, `dumped with role ${role}`);
  }

  const [archive, copy] = [join(folder, 'archive'), await plainDatabase('from_archive')];
  await quietly('pg_dump', ['--format=directory', '--jobs=2', '--file', archive, tenant.directUrl]);
  await quietly('pg_restore', ['--no-owner', '--no-privileges', '--dbname', copy, archive]);
  t.strictSame(await query(copy, contents), expected, 'dumped in parallel on the direct port');
  t.same(
    (await query(tenant.url, 'SHOW search_path'))[0],
    { search_path: '"$user", public' },
    'its settings left with it',
  );
});

await t.test("a dump through psql becomes a blueprint's schema", async (t) => {
  const dump = (url: string) =>
    quietly('pg_dump', ['--schema-only', '--no-owner', '--no-privileges', '--exclude-schema=_tenantry', url]);
  const withoutKeys = (script: string) => script.replace(/^\\(un)?restrict .*/gm, '');
  const original = await dump(workspace.url);
  await runScript((await rig.workspace('reloaded')).url, original);
  t.equal(withoutKeys(await dump((await account.tenant('other', 'reloaded')).url)), withoutKeys(original));
});

await t.test('pgbench', async (t) => {
  const pgbench = (...args: string[]) => run(pgProgram('pgbench'), args);
  t.has(await pgbench('--initialize', '--init-steps=dtp', (await rig.workspace('bank')).url), { code: 0 });
  const { url } = await account.tenant('branch', 'bank');
  const refused = await pgbench('--initialize', url);
  t.match(refused, { code: 1, stderr: /DDL not allowed on tenant databases/ });
  t.has(await pgbench('--initialize', '--init-steps=G', url), { code: 0 }, 'it fills a tenant');

  for (const mode of ['simple', 'extended', 'prepared']) {
    const result = await pgbench(
      `--protocol=${mode}`,
      '--client=8',
      '--jobs=2',
      '--transactions=25',
      '--no-vacuum',
      url,
    );
    t.match(result, { code: 0, stdout: /actually processed: 200\/200/ }, mode);
  }
  const [books] = await query(
    url,
    `SELECT count(*)::int, sum(delta) = ALL (ARRAY[(SELECT sum(abalance) FROM pgbench_accounts),
       (SELECT sum(tbalance) FROM pgbench_tellers), (SELECT sum(bbalance) FROM pgbench_branches)]) AS balanced
     FROM pgbench_history`,
  );
  t.same(books, { count: 600, balanced: true });
  // A backend that is stale for a new client is closed, so there may be fewer.
  const backends = await rig.backendsOf(url);
  t.ok(backends > 0 && backends <= POOL_SIZE, `eight clients left ${backends} backends`);
});
