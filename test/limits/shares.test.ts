import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { clients, install } from '../pool/installation.js';
import { P, Q, SYNC, type WireClient } from '../pool/wire-client.js';
import { countBackends, SLEEPING } from '../support/backends.js';
import { query } from '../support/postgres.js';
import { pgProgram, run } from '../support/programs.js';
import { scratchFolder } from '../support/scratch.js';
import { until } from '../support/wait.js';

const BUDGET = 10;
const SCHEMA = `
  CREATE TABLE item (id serial PRIMARY KEY);
  CREATE FUNCTION grab(key int) RETURNS void LANGUAGE sql AS $$ SELECT pg_advisory_lock(key) $$;
  CREATE FUNCTION run(code text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN EXECUTE code; END $$`;

const { node, account, tenant, metric } = await install(t, { TENANTRY_MAX_BACKENDS: String(BUDGET) });
const first = await tenant({ pool_size: 4, allow_temp_objects: true }, SCHEMA);
const tenants = [first];
while (tenants.length <= BUDGET) tenants.push(await account.tenant(`more${tenants.length}`, first.blueprint));
const neighbour = tenants.pop()!;
t.beforeEach(() => until('no backend is in use', async () => (await metric('backends{state="in_use"')) === 0));

const lock = (client: WireClient, key: number) => client.sql(`SELECT 1 FROM pg_advisory_lock(${key})`);

t.test('pins get three quarters of a pool; the next is refused, and all others are served', async (t) => {
  const all = await clients(t, first.url, 10);
  t.same((await Promise.all(all.map(lock))).sort(), ['1', '1', '1', ...Array(7).fill('53300')]);
  const holder = all.find((client) => !client.error)!;
  const [late, other] = all.filter((client) => client.error);
  t.match(late.error, `direct port (${node.directPort})`);
  for (const sql of [
    'SELECT grab(20)',
    'SELECT pg_try_advisory_lock_shared(20)',
    'DECLARE c CURSOR WITH HOLD FOR SELECT 1',
    'CREATE TEMP TABLE mine ()',
    'SELECT setseed(0)',
    "SELECT set_config('app.' || 'who', 'me', false)",
  ]) {
    t.equal(await late.sql(sql), '53300', sql);
  }
  t.equal(await late.sql('CREATE TEMP TABLE brief () ON COMMIT DROP; SELECT 1 FROM pg_advisory_xact_lock(20)'), '1');
  t.equal(await lock(holder, 21), '1', 'a client that is pinned may take more');
  await other.sql("SELECT run(reverse(')22(kcol_yrosivda_gp TCELES'))");
  t.same(await other.read(), ['E 53300', 'closed'], 'a pin that no text gave away ends its client');
  t.match(node.output, /"reason":"advisory_lock".*a client is pinned/);
  t.match(node.output, /"reason":"advisory_lock".*refused to pin/);
  await holder.sql('SELECT pg_advisory_unlock_all()');
  await until('its place is free', async () => (await lock(late, 23)) === '1');
});

t.test("pins get half of a server's budget, and the last of them goes to a tenant that has none", async (t) => {
  const results = [];
  for (const { url } of tenants.slice(0, 4)) {
    for (const [key, client] of (await clients(t, url, 3)).entries()) results.push(await lock(client, key));
  }
  t.equal(results.join().replaceAll('53300', 'no'), '1,1,1,1,no,no,1,no,no,no,no,no');
  t.same(await query(neighbour.url, 'SELECT 1 AS n'), [{ n: 1 }]);
});

t.test('callers of lastval keep no backend, and get their own values on a busy pool', async (t) => {
  const all = await clients(t, first.url, 10);
  const INSERT = 'INSERT INTO item DEFAULT VALUES RETURNING id';
  for (const client of all) t.match(await client.sql(`${INSERT}; SELECT lastval()`), /^(\d+),\1$/);
  t.equal(await metric('pinned_clients'), 0);
  const work = all.map(async (client) => {
    const wrong = [];
    for (let round = 0; round < 10; round++) {
      const [id, last] = [await client.sql(INSERT), await client.sql('SELECT lastval()')];
      if (id !== last) wrong.push(last);
    }
    return wrong;
  });
  t.same((await Promise.all(work)).flat(), []);
  await Promise.all(all.map((client) => client.sql(INSERT)));
  await until('those that never ask let go', async () => (await metric('pinned_clients')) === 0);
});

t.test('so do those that ask twice', async (t) => {
  const INSERT = 'INSERT INTO item DEFAULT VALUES RETURNING id';
  const work = (await clients(t, first.url, 10)).map(async (client) => {
    const wrong = [];
    for (let round = 0; round < 5; round++) {
      const id = await client.sql(INSERT);
      const answers = [await client.sql("SELECT currval('item_id_seq')"), await client.sql('SELECT lastval()')];
      // The first round teaches the proxy.
      if (round > 0) wrong.push(...answers.filter((answer) => answer !== id));
    }
    return wrong;
  });
  t.same((await Promise.all(work)).flat(), []);
});

t.test('a Parse gets its true answer while every backend waits for its client', async (t) => {
  const [parser, ...holders] = await clients(t, first.url, 5);
  for (const holder of holders) await holder.sql('BEGIN');
  t.equal(await parser.result(P('good', 'SELECT id + 1 FROM item'), SYNC), 'ok');
  t.equal(await parser.result(P('bad', 'SELECT missing FROM item'), SYNC), '42703');
  const database = new URL(await node.physicalUrl(first.url)).pathname.slice(1);
  await until(
    'the pool is back at its size',
    async () => (await countBackends(node.serverUrl, `datname = '${database}'`)) === 4,
  );
});

t.test('pgbench finishes in prepared mode, with one thread and a rarely used script', async (t) => {
  const scripts = ['BEGIN;\nSELECT 1;\nSELECT 2;\nCOMMIT;\n', 'SELECT 3;\nSELECT 4;\n'].flatMap((text, n) => {
    const file = join(scratchFolder(), `${n}.sql`);
    writeFileSync(file, text);
    return ['-f', `${file}@${n === 0 ? 20 : 1}`];
  });
  const { stdout } = await run(pgProgram('pgbench'), [
    ...'-n -M prepared -c 20 -j 1 -t 15'.split(' '),
    ...scripts,
    first.url,
  ]);
  t.match(stdout, 'actually processed: 300/300');
});

for (const [what, port, sql] of [
  ['idle transactions', 'url', 'BEGIN; SELECT 1'],
  ['idle connections to the direct port', 'directUrl', 'SELECT 1'],
] as const) {
  t.test(`when ${what} hold the whole budget, one gives way to a neighbour`, async (t) => {
    const holders = [];
    for (const each of tenants) holders.push(...(await clients(t, each[port], 1)));
    for (const holder of holders) await holder.sql(sql);
    t.same(await query(neighbour.url, 'SELECT 1 AS n'), [{ n: 1 }]);
    const results = await Promise.all(holders.map((holder) => holder.sql('SELECT 1')));
    t.same(results.sort(), [...Array(BUDGET - 1).fill('1'), '57P01']);
  });
}

t.test('so does a long statement, of the tenant that holds most', async (t) => {
  const groups = [];
  for (const [n, count] of [4, 3, 2, 1].entries()) groups.push(await clients(t, tenants[n].url, count));
  let running = 0;
  for (const client of groups.flat()) {
    client.write(Q('BEGIN; SELECT pg_sleep(25)'));
    running++;
    await until('it runs', async () => (await countBackends(node.serverUrl, SLEEPING)) === running);
  }
  t.same(await query(neighbour.url, 'SELECT 1 AS n'), [{ n: 1 }]);
  t.equal(await Promise.race(groups[0].map((client) => client.result())), '57P01');
  t.equal(await countBackends(node.serverUrl, SLEEPING), BUDGET - 1);
});
