import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { connect, query, withParts } from '../support/postgres.js';
import { postmastersIn, signal } from '../support/scratch.js';
import { startTenantry } from '../support/tenantry.js';
import { until } from '../support/wait.js';
import { crashAt, pauseAt, type Step } from '../tenants/faults.js';
import { SUBSCRIBED, startTwoRegions } from '../tenants/two-regions.js';
import { LEDGER, startWriters } from '../tenants/writers.js';

const { node, proxy, remote, account, url, move, regionOf, moveAcross, everyLeftover } = await startTwoRegions(t);

const SWITCHING: Step = { on: 'UPDATE OF database_id ON routes' };
const HOLDING: Step = { on: 'UPDATE OF held ON routes', when: 'NEW.held' };

/** The server's postmaster and all its children. */
function processesOf({ cluster }: typeof remote) {
  const [postmaster] = postmastersIn(cluster.folder);
  const children = execFileSync('pgrep', ['-P', String(postmaster)], { encoding: 'utf8' });
  return [postmaster, ...children.trim().split('\n').map(Number)];
}

async function startAt(region: string) {
  if ((await regionOf('busy')) !== region) await moveAcross('busy');
  await account.tenantBecomes('busy', 'ready');
}

t.test('a move gives up on a transaction that goes on working, and leaves nothing behind', async (t) => {
  const [pause, client] = [await pauseAt(node, SUBSCRIBED), await connect(url)];
  const before = await node.physicalUrl(url);
  await moveAcross('busy');
  await pause.reached();
  await client.query("BEGIN; INSERT INTO ledger (entry) VALUES ('endless')");
  await pause.release();
  const tenant = await until('the move gives up', async () => {
    await client.query('SELECT 1');
    const tenant = await account.get('/tenants/busy');
    return tenant.status === 'ready' && tenant;
  });
  await client.query('COMMIT');
  await client.end();
  t.match(tenant, { last_error: /transaction stayed open/, databases: [{ region: 'local' }] });
  t.equal(await node.physicalUrl(url), before);
  t.equal((await query(url, "SELECT FROM ledger WHERE entry = 'endless'")).length, 1);
  t.same(await query(before, 'SELECT * FROM pg_publication'), []);
  t.same(await everyLeftover(), []);
});

t.test('a copy that differs is not switched to', async (t) => {
  await account.workspace('bulky', { ddl: `${LEDGER} CREATE TABLE bulk (n int, filler text)` });
  const bulky = await account.tenant('bulky', 'bulky');
  await query(
    bulky.url,
    "INSERT INTO ledger (entry) VALUES ('kept'); INSERT INTO bulk SELECT n, repeat('x', 1000) FROM generate_series(1, 5000) n",
  );
  const pause = await pauseAt(node, SUBSCRIBED);
  await move('bulky', 'bulky', 1, 'remote');
  const damages = ["UPDATE ledger SET entry = 'altered'", 'DELETE FROM bulk WHERE n = 7', 'SELECT lo_create(7)'];
  for (const damage of damages) {
    await pause.reached();
    const [copy] = await node.catalog('SELECT name FROM databases JOIN moves ON target_id = databases.id');
    await query(withParts(remote.url, { pathname: copy.name }), damage);
    await pause.letOnePass();
  }
  await pause.release();
  t.match(await account.tenantBecomes('bulky', 'ready'), {
    last_error: /nothing was changed: The copy differs from the source in the large objects/,
    databases: [{ region: 'local' }],
  });
  for (const table of ['ledger', 'bulk']) t.match(node.output, `differs from the source in table public.${table}`);
  t.same(await query(bulky.url, 'SELECT entry, (SELECT count(*)::int FROM bulk) FROM ledger'), [
    { entry: 'kept', count: 5000 },
  ]);
  t.same(await everyLeftover(), []);
});

t.test('rows that cannot be copied keep the tenant where it is, as it was', async (t) => {
  const ddl = `
    CREATE FUNCTION at_home(port int) RETURNS int IMMUTABLE RETURN 1 / (port = inet_server_port())::int;
    CREATE TABLE here (port int);
    CREATE INDEX ON here (at_home(port))`;
  await account.workspace('picky', { ddl });
  const picky = await account.tenant('picky', 'picky');
  await query(picky.url, 'INSERT INTO here VALUES (inet_server_port())');
  await move('picky', 'picky', 2);
  const tenant = await account.tenantBecomes('picky', 'ready');
  t.match(tenant, { last_error: /nothing was changed.*division by zero/, databases: [{ isolation_level: 1 }] });
  t.same(
    await query(
      picky.url,
      "UPDATE here SET port = port RETURNING (SELECT relreplident FROM pg_class WHERE relname = 'here')",
    ),
    [{ relreplident: 'd' }],
  );
  t.same(await everyLeftover(), []);
  t.equal((await node.operator.get('/servers')).count, 2, 'the cluster made for it is gone');
});

t.test('a target that cannot connect to the source is found out before the copy', async (t) => {
  await startAt('remote');
  const rules = join(remote.cluster.dataFolder, 'pg_hba.conf');
  const usual = readFileSync(rules, 'utf8');
  const setRules = (text: string) => {
    writeFileSync(rules, text);
    return query(remote.url, 'SELECT pg_reload_conf()');
  };
  await setRules(`host all ${new URL(await node.physicalUrl(url)).pathname.slice(1)}_sender all reject\n${usual}`);
  await moveAcross('busy');
  t.match(await account.tenantBecomes('busy', 'ready'), { last_error: /cannot connect to the source/ });
  await setRules(usual);
  t.same(await everyLeftover(), []);
});

t.test('clients are let go when the target freezes or dies during the hold', async (t) => {
  await startAt('local');
  const writers = await startWriters([url, url], 25);
  const progress = (from = writers.acknowledged.size) =>
    until('writes go on', () => writers.acknowledged.size > from + 5);
  let pause = await pauseAt(node, HOLDING);
  await moveAcross('busy');
  await pause.reached();
  const frozen = processesOf(remote);
  for (const pid of frozen) signal(pid, 'SIGSTOP');
  await pause.release();
  await until('the silence is noticed', () => node.output.includes('The target server stopped answering'));
  await progress();
  pause = await pauseAt(node, HOLDING);
  for (const pid of frozen) signal(pid, 'SIGCONT');
  await pause.reached();
  await remote.stop('immediate');
  await pause.release();
  t.match(await account.tenantBecomes('busy', 'ready'), {
    last_error: /could not be reached/,
    databases: [{ region: 'local' }],
  });
  await progress();
  t.same(await query(node.serverUrl, 'SELECT * FROM pg_replication_slots'), []);
  await remote.start();
  await until('the copy is dropped', async () => (await everyLeftover()).length === 0);
  const { wrong, errors } = await writers.stop();
  t.same([wrong, errors], [[], []]);
});

t.test('no acknowledged write is lost or doubled when the node is killed', async (t) => {
  const writers = await startWriters([url, url], 25);
  const steps: Record<string, Step> = {
    'with the copy not yet recorded': { on: 'INSERT ON databases' },
    'once subscribed': SUBSCRIBED,
    'with the source fenced': SWITCHING,
    'as the switch commits': { ...SWITCHING, atCommit: true },
    'while cleaning up': { on: 'DELETE ON databases' },
  };
  for (const [name, step] of Object.entries(steps)) {
    const from = await regionOf('busy');
    await crashAt(node, step, () => moveAcross('busy'));
    const tenant = await account.tenantBecomes('busy', 'ready');
    t.same([tenant.last_error, tenant.databases[0].region === from], [undefined, false], name);
    t.same(await everyLeftover(), [], name);
  }
  const result = await writers.stop();
  t.same([result.wrong, result.errors], [[], []]);
  t.ok(result.written > 0);
});

t.test('a proxy that is frozen through a move cannot write to the old database', async (t) => {
  const writers = await startWriters([url, url], 25);
  const [open, idle] = [await connect(url), await connect(url)];
  const stale = await node.physicalUrl(url, 'write');
  const subscribed = await pauseAt(node, SUBSCRIBED);
  await moveAcross('busy');
  await subscribed.reached();
  await open.query("BEGIN; INSERT INTO ledger (entry) VALUES ('abandoned')");
  proxy.process.kill('SIGSTOP');
  const sent = idle.query("INSERT INTO ledger (entry) VALUES ('sent while frozen')").then(
    () => 1,
    () => 0,
  );
  await subscribed.release();
  t.equal((await account.tenantBecomes('busy', 'ready')).last_error, undefined);
  await t.rejects(connect(stale));
  proxy.process.kill('SIGCONT');
  await t.rejects(open.query('COMMIT'));
  const acknowledged = await sent;
  t.same((await writers.stop()).wrong, []);
  t.equal(
    (await query(url, "SELECT FROM ledger WHERE entry IN ('abandoned', 'sent while frozen')")).length,
    acknowledged,
  );
  await Promise.all([open.end(), idle.end()]);
});

t.test('a node that is frozen just before it switches cannot switch once another has taken over', async (t) => {
  const writers = await startWriters([url, url], 25);
  const from = await regionOf('busy');
  const pause = await pauseAt(node, SWITCHING);
  await moveAcross('busy');
  await pause.reached();
  node.process.kill('SIGSTOP');
  const env = { TENANTRY_DATABASE_URL: node.joinUrl, TENANTRY_MASTER_KEY: node.env.TENANTRY_MASTER_KEY };
  await Promise.all([startTenantry(t, { mode: 'admin', env }), pause.release()]);
  await until('the move ends', async () => (await node.catalog('SELECT FROM moves')).length === 0);
  const [moved, logged] = [await node.physicalUrl(url), node.output.length];
  node.process.kill('SIGCONT');
  await until('it finds out', () => node.output.includes('jobs paused', logged));
  t.not(await until('it answers', () => regionOf('busy')), from);
  t.equal(await node.physicalUrl(url), moved);
  const { wrong, errors } = await writers.stop();
  t.same([wrong, errors, await everyLeftover()], [[], [], []]);
});
