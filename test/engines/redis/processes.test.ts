import { statSync } from 'node:fs';
import t from 'tap';
import { askKeeper } from '../../../shared/engines/redis/reach.js';
import { cliUser } from '../../cli/user.js';
import { keepersIn, signal, valkeysIn } from '../../support/scratch.js';
import { startTenantry } from '../../support/tenantry.js';
import { until } from '../../support/wait.js';
import { call, callDirectly, connect, library, loggedTime, placeOf, using, workspace } from './support.js';

// Calls to this address come from another, so the keeper relays them as it does for other hosts.
const env = { TENANTRY_REDIS_IDLE_SECONDS: '1', TENANTRY_REDIS_KEEPER_HOST: '127.0.0.2' };
const node = await startTenantry(t, { env });
const account = await node.signUp();
const tenant = async (id: string, blueprint = 'shop', place = {}) =>
  (await account.tenant(id, blueprint, place)).url as string;
const pidOf = async (id: string) => valkeysIn((await placeOf(node, `shop__${id}`)).folder)[0];
const load = (url: string, code: string) => call(url, 'FUNCTION', 'LOAD', 'REPLACE', code);

t.test('from the command line: a workspace, its settings, a tenant and a prompt', async (t) => {
  const user = cliUser({ TENANTRY_URL: node.url, TENANTRY_API_KEY: account.apiKey });
  t.match(await user.text('engines install redis'), /Redis is installed: valkey-server in /);
  t.match(await user.attempt('workspaces create shop --database redis'), { code: 0, stderr: /function libraries/ });
  t.match(
    await user.text('workspaces settings shop patterns={"Cache:*":{"ttl":300}}'),
    'patterns={"Cache:*":{"ttl":300}}',
  );
  t.match(await user.attempt('workspaces settings shop pool_size=3'), { stderr: /means nothing to Redis/ });
  const url = await tenant('acme');
  t.match(url, /^rediss:\/\/acme:tdb_\w+@localhost:\d+\/0$/);
  t.equal(await user.text('connect acme', 'SET Cache:a 1\nEXPIRE Cache:a 400 LT\n'), 'OK\n0\n');
  t.match(await user.attempt('connect acme -- FUNCTION FLUSH'), { code: 1, stderr: /^NOPERM/ });

  await workspace(account, 'queue');
  await account.post('/tenants/acme/databases', { blueprint: 'queue' });
  const users = (await account.get('/tenants/acme')).databases.map(({ connection }: any) => connection.user);
  t.same(users, ['queue__acme', 'acme']);
  t.match(await user.attempt('connect acme'), { stderr: /could mean queue__acme or shop__acme/ });
});

t.test('an idle level 1 database has no process, and wakes with its data and expiries', async (t) => {
  const [url, own] = [await tenant('sleepy'), await tenant('awake', 'shop', { isolation_level: 2 })];
  await using(url, (client) => client.multi().set('kept', 1, 'PXAT', 4e12).set('gone', 1, 'PX', 500).exec());
  const ownPid = await pidOf('awake');
  await until('it has stopped', async () => !(await pidOf('sleepy')));
  t.same([await call(url, 'PEXPIRETIME', 'kept'), await call(url, 'EXISTS', 'gone')], [4e12, 0]);
  t.same([await call(own, 'DBSIZE'), await pidOf('awake')], [0, ownPid]);
});

t.test("a database's key opens no other, and asks nothing else of the keeper", async (t) => {
  const [own, other] = [await placeOf(node, 'shop__sleepy'), await placeOf(node, 'shop__acme')];
  const ask = (caller: typeof own, ...request: unknown[]) => askKeeper(own.server.address, caller, request);
  await t.rejects(ask(own, 'open', other.name), /only open itself/);
  await t.rejects(ask(own, 'drop', own.name), /only open itself/);
  await t.rejects(ask({ ...own, name: other.name }, 'open', other.name), { code: /^ERR_SSL|ECONNRESET/ });
  for (const command of ['CONFIG SET dir .', 'REPLICAOF NO ONE', 'FUNCTION FLUSH', 'ACL LIST'])
    await t.rejects(callDirectly(node, 'shop__sleepy', 'write', ...command.split(' ')), { code: 'NOPERM' });
});

t.test('a killed process or keeper comes back, and recovery refuses a time that the log lacks', async (t) => {
  const url = await tenant('phoenix', 'shop', { isolation_level: 2 });
  await call(url, 'RPUSH', 'entries', 'first');
  signal(await pidOf('phoenix'), 'SIGKILL');
  await until('it serves', () => call(url, 'RPUSH', 'entries', 'second'));
  const timestamp = await loggedTime(url);

  const { folder } = await placeOf(node, 'shop__phoenix');
  const [pid, [keeper]] = [await pidOf('phoenix'), keepersIn(folder.replace(/\/data\/databases.*/, ''))];
  await until(
    'its heartbeat is later',
    () => statSync(`${folder}/../../heartbeat`).mtimeMs > Date.parse(timestamp) + 1,
  );
  signal(keeper, 'SIGKILL');
  const unlogged = new Date().toISOString();
  await until('it serves', () => call(url, 'RPUSH', 'entries', 'third'));
  t.equal(await pidOf('phoenix'), pid, 'its process was adopted');

  const recover = async (timestamp: string) => {
    await account.post('/tenants/phoenix/recover', { timestamp });
    return (await account.tenantBecomes('phoenix', 'ready')).last_error;
  };
  t.match(await recover(unlogged), /nothing was changed: The log was interrupted/);
  t.equal(await recover(timestamp), undefined);
  t.same(await call(url, 'LRANGE', 'entries', 0, -1), ['first', 'second']);
});

t.test('a script that takes too much memory is ended, and its writes are lost with it', async (t) => {
  const [url, neighbour] = [await tenant('greedy'), await tenant('calm')];
  await account.patch('/tenants/greedy', { settings: { max_memory_mb: 4 } });
  await call(url, 'SET', 'before', 1);
  const client = await connect(url);
  const hoard =
    "redis.call('SET', 'half', 1) local held = {} for n = 1, 60 do held[n] = string.rep(string.rep('x', 1e4) .. n, 1e3) end while true do end";
  const ended = t.rejects(client.eval(hoard, 0));
  t.equal(await call(neighbour, 'SET', 'free', 1), 'OK');
  await ended;
  client.disconnect();
  t.same(await until('it serves', () => call(url, 'KEYS', '*')), ['before']);
});

t.test(
  'libraries are diffed, reverted, deployed to a full tenant, withdrawn, bundled and checked for drift',
  async (t) => {
    const source = await workspace(account, 'app');
    await load(source, library('old', '1', 'moved'));
    await account.post('/workspaces/app/settings', { max_memory_mb: 4 });
    const url = await tenant('full', 'app');
    await call(url, 'FLUSHALL');
    await call(url, 'SETRANGE', 'large', 5e6, 'x');
    await t.rejects(call(url, 'SET', 'more', 1), { message: /^OOM/ });

    await call(source, 'FUNCTION', 'DELETE', 'old');
    await load(source, library('fresh', '2', 'moved'));
    await load(source, library('mistake'));
    const { changes } = await account.get('/workspaces/app/diff');
    t.match(
      changes.map(({ statement }: any) => statement),
      ['FUNCTION DELETE old', /name=fresh/, /name=mistake/],
    );
    await account.post(`/workspaces/app/diff/${changes[2].id}/revert`);
    await t.rejects(call(source, 'FCALL', 'mistake', 0), /Function not found/);

    await account.post('/workspaces/app/settings', { max_memory_mb: 64 });
    t.has(await account.deploy('app'), { status: 'completed', version: '1.2' });
    t.equal(await until('it has room', () => call(url, 'FCALL', 'moved', 0)), 2);

    const copy = await workspace(account, 'copy');
    await account.post('/workspaces/copy/bundle', { bundle: (await account.get('/blueprints/app/bundle')).bundle });
    t.same([await call(copy, 'FCALL', 'moved', 0), (await account.get('/workspaces/copy/diff')).changes], [2, []]);

    await account.post('/blueprints/app/versions/1.2/withdraw');
    await until('it is back', async () => (await account.get('/tenants/full')).databases[0].version === '1.1');
    const diff = await account.get('/workspaces/app/diff');
    t.match(diff.warnings, { length: 1, 0: 'The setting max_memory_mb changes from 4 to 64. That was withdrawn' });
    await call(url, 'DEL', 'large');
    t.equal(await call(url, 'FCALL', 'moved', 0), 1);
    await callDirectly(node, 'app__full', 'superuser', 'FUNCTION', 'DELETE', 'old');
    t.match((await account.get('/blueprints/app/drift')).tenants, [
      { drifted: true, differences: ['library old is missing'] },
    ]);

    for (const { id } of diff.changes) await account.post(`/workspaces/app/diff/${id}/keep`);
    await account.post('/workspaces/app/settings', { max_keys: 9 });
    const refused = await account.call('POST', '/deployments', { blueprint_id: 'app', deploy_all: true });
    t.has(refused, { status: 409, body: { reason: 'withdrawn_settings', settings: ['max_memory_mb'] } });
    await account.post('/workspaces/app/settings', { max_memory_mb: 64 });
    t.has(await account.deploy('app'), { version: '1.3' });
  },
);

t.test('stopping the node leaves no process', async (t) => {
  await node.stop();
  t.same([keepersIn(node.dataDir), valkeysIn(node.dataDir)], [[], []]);
});
