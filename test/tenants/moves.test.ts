import { readFileSync } from 'node:fs';
import t from 'tap';
import { mint, outcome } from '../accounts/people.js';
import { connect, query, withParts } from '../support/postgres.js';
import { pgProgram, run } from '../support/programs.js';

import { until } from '../support/wait.js';
import { everyKindRows } from './every-kind.js';
import { pauseAt } from './faults.js';
import { SUBSCRIBED, startTwoRegions } from './two-regions.js';
import { LEDGER, startWriters } from './writers.js';

const { node, account, url, move, moveAcross, everyLeftover } = await startTwoRegions(t);

await account.workspace('rich', { ddl: LEDGER + readFileSync(new URL('every-kind.sql', import.meta.url), 'utf8') });

/** Schema and rows, but for the ledger, which the writers check. */
async function dump(url: string) {
  const flags = ['--no-owner', '--inserts', '--exclude-table-data=ledger*', '--dbname', await node.physicalUrl(url)];
  const { stdout, stderr, code } = await run(pgProgram('pg_dump'), flags);
  if (code !== 0) throw new Error(stderr);
  return stdout
    .split('\n')
    .filter((line) => !/^\\(un)?restrict/.test(line))
    .sort();
}

t.test('everything arrives on a dedicated server, and back, while pooled clients write', async (t) => {
  const { url, directUrl } = await account.tenant('acme', 'rich');
  const write = (round: number) => query(url, everyKindRows(round));
  const twin = await account.tenant('twin', 'rich');
  const key = await mint(account, 'write', 'tenant', { scope_values: ['acme'] });
  await write(1);
  const writers = await startWriters([url, url, withParts(url, { password: key.proxy_password })]);
  const direct = await connect(directUrl);
  const closed = new Promise((resolve) => direct.once('error', resolve));

  for (const [from, to] of [
    [1, 2],
    [2, 1],
  ]) {
    const pause = await pauseAt(node, SUBSCRIBED);
    const reply = await move('acme', 'rich', to);
    t.has(reply, { status: 'syncing', from, to });
    t.match(reply.warnings, [/large objects/, /unlogged.*public\.cache/, /public\.part_count/]);
    await pause.reached();
    await write(from + 1);
    const before = await dump(url);
    await pause.release();
    const moved = await account.tenantBecomes('acme', 'ready');
    t.equal(moved.last_error, undefined);
    t.has(moved.databases[0], { isolation_level: to, connection: { connection_string: url } });
    const scaffolding = /REPLICA IDENTITY (FULL|NOTHING)|PUBLICATION/;
    const statements = (lines: string[]) =>
      lines.filter((line) => !/^(--|BEGIN;|COMMIT;|$)/.test(line) && !scaffolding.test(line));
    const after = await dump(url);
    t.same(statements(after), statements(before));
    t.same(
      after.filter((line) => scaffolding.test(line)),
      ['ALTER TABLE ONLY public.unidentified REPLICA IDENTITY NOTHING;'],
    );
    t.notMatch(node.output, /"job":"tenants.move/, 'at the first try, which had to replicate the writes');
  }
  const { wrong, errors } = await writers.stop();
  t.same([wrong, errors], [[], []]);
  t.match(await closed, { code: '57P01' }, 'a direct client is closed cleanly');
  t.same(
    await query(
      url,
      "SELECT nextval('standalone')::int a, nextval('descending')::int b, nextval('unused')::int c, * FROM part_count",
    ),
    [{ a: 4, b: -4, c: 7, count: 3 }],
  );
  t.same(await query(twin.url, 'SELECT * FROM keyless'), []);
  t.same(await everyLeftover(), []);
  t.same(
    (await node.operator.get('/servers')).servers.map(({ provider }: any) => provider),
    ['embedded', 'registered'],
  );
});

t.test("a client that knows an enum's type id gets the same after a move, or is closed", async (t) => {
  const client = await connect(
    (await account.tenantBecomes('twin', 'ready')).databases[0].connection.connection_string,
  );
  const ended = new Promise((resolve) => client.once('error', resolve));
  const typeId = async () => (await client.query("SELECT oid FROM pg_type WHERE typname = 'mood'")).rows[0].oid;
  const before = await typeId();
  t.has(await move('twin', 'rich', 1, 'remote'), { from_region: 'local', to_region: 'remote' });
  t.equal((await account.tenantBecomes('twin', 'ready')).databases[0].region, 'remote');
  const after = await typeId().catch(() => ended);
  t.ok(after === before || (after as any).code === '57P01', `type id ${before}, then ${after}`);
  await client.end();
});

t.test('a move warns when it leaves its region unasked', async (t) => {
  const body = { blueprint: 'rich', isolation_level: 2, dry_run: true };
  const warningsOf = async (more: object) =>
    (await account.patch('/tenants/twin/isolation', { ...body, ...more })).warnings.join();
  t.match(await warningsOf({}), 'leaves region "remote" for "local"');
  t.notMatch(await warningsOf({ region: 'local' }), 'leaves region');
});

t.test('a move refuses bad targets, and keeps other operations out', async (t) => {
  const ask = (body: object) => outcome(account, 'PATCH', '/tenants/busy/isolation', { blueprint: 'plain', ...body });
  t.equal(await ask({ isolation_level: 1 }), '409 conflict');
  t.equal(await ask({ isolation_level: 3 }), '400 bad_request');
  t.equal(await ask({ isolation_level: 1, region: 'moon' }), '400 bad_request no_server_in_region');
  t.equal(await ask({ isolation_level: 2, region: 'remote' }), '400 bad_request');
  t.equal(await ask({ isolation_level: 2, blueprint: 'rich' }), '404 not_found');
  const rehearsed = await account.patch('/tenants/busy/isolation', {
    blueprint: 'plain',
    isolation_level: 2,
    dry_run: true,
  });
  t.has(rehearsed, { status: 'ready', from: 1, to: 2 });
  t.equal((await node.operator.get('/servers')).count, 2, 'a dry run claims no server');
  const pause = await pauseAt(node, { on: 'UPDATE OF target_id ON moves' });
  await moveAcross('busy');
  await pause.reached();
  t.equal(await ask({ isolation_level: 2 }), '409 conflict');
  for (const call of ['POST /suspend', 'DELETE ', 'DELETE ?hard=true']) {
    const [method, path] = call.split(' ');
    t.equal(await outcome(account, method, `/tenants/busy${path}`), '409 conflict', call);
  }
  await account.post('/workspaces/plain/queries', { query: 'ALTER TABLE ledger ADD note text' });
  const { status_url } = (await account.post('/deployments', { blueprint_id: 'plain' })).deployment;
  await account.deploy('plain', { dry_run: true });
  t.match(await account.get(status_url), { status: 'running', warnings: [/Waiting for tenant "busy"/] });
  await pause.release();
  await until('the deployment completes', async () => (await account.get(status_url)).status === 'completed');
  t.has((await account.tenantBecomes('busy', 'ready')).databases[0], { version: '1.2', region: 'remote' });
  t.same(await query(url, 'SELECT note FROM ledger'), [], 'and reaches it afterwards');
});

t.test('a transaction that is open at cutover may finish', async (t) => {
  const [pause, client] = [await pauseAt(node, SUBSCRIBED), await connect(url)];
  await moveAcross('busy');
  await pause.reached();
  const [{ xmin: before }] = await node.catalog("SELECT xmin FROM tenants WHERE name = 'busy'");
  await client.query("BEGIN; INSERT INTO ledger (entry) VALUES ('slow')");
  await pause.release();
  // On a slow machine the hold may have come and gone.
  const begun =
    "SELECT FROM routes WHERE held UNION ALL SELECT FROM tenants WHERE status = 'syncing' AND xmin::text <> $1";
  await until('the route is held', async () => (await node.catalog(begun, [before])).length);
  await client.query('COMMIT');
  t.has(await account.tenantBecomes('busy', 'ready'), { databases: [{ region: 'local' }] });
  t.equal((await client.query("SELECT FROM ledger WHERE entry = 'slow'")).rowCount, 1);
  await client.end();
});

t.test('pooled clients keep their session, and those that cannot be carried over are closed', async (t) => {
  const [carried, locking] = await Promise.all([connect(url), connect(url)]);
  const statement = {
    name: 'zone',
    text: "SELECT current_setting('TimeZone') AS zone, current_setting('app.who') AS who",
  };
  await carried.query("SET TimeZone = 'Asia/Tokyo'; SET app.who = 'ann'");
  await carried.query(statement);
  await locking.query('SELECT pg_advisory_lock(1)');
  const closed = new Promise((resolve) => locking.once('error', resolve));
  await moveAcross('busy');
  t.equal((await account.tenantBecomes('busy', 'ready')).last_error, undefined);
  t.match(await closed, { code: '57P01' });
  t.same((await carried.query(statement)).rows, [{ zone: 'Asia/Tokyo', who: 'ann' }]);
  await carried.end();
});

t.test('roles keep their rights, and gain none', async (t) => {
  const { proxy_password: password } = await mint(account, 'read', 'tenant', { scope_values: ['busy'] });
  t.ok((await query(withParts(url, { password }), 'SELECT FROM ledger')).length > 0);
  await t.rejects(query(await node.physicalUrl(url, 'read'), 'BEGIN READ WRITE; DELETE FROM ledger'), {
    code: '42501',
  });
  for (const statement of ['DROP TABLE ledger', 'CREATE TABLE more ()', 'CREATE TEMP TABLE more ()']) {
    await t.rejects(query(await node.physicalUrl(url, 'admin'), statement), { code: '42501' }, statement);
  }
  const { pathname } = new URL(await node.physicalUrl(withParts(url, { pathname: 'rich__twin' })));
  await t.rejects(connect(withParts(await node.physicalUrl(url, 'admin'), { pathname })), { code: '42501' });
  await account.post('/workspaces/plain/queries', { query: 'CREATE TABLE later (id serial)' });
  await account.deploy('plain');
  t.same(await query(url, 'INSERT INTO later DEFAULT VALUES RETURNING id'), [{ id: 1 }], 'also on later tables');
});
