import { readFileSync } from 'node:fs';
import t from 'tap';
import { askKeeper } from '../../../shared/engines/redis/reach.js';
import { mint } from '../../accounts/people.js';
import { withParts } from '../../support/postgres.js';
import { valkeysIn } from '../../support/scratch.js';
import { startTenantry } from '../../support/tenantry.js';
import { until } from '../../support/wait.js';
import { markOverQuota } from '../quota.js';
import { call, callDirectly, library, placeOf, workspace } from './support.js';
import { flat, Wire } from './wire.js';

const node = await startTenantry(t, { env: { TENANTRY_MAX_RESULT_MB: '1' } });
const account = await node.signUp();
const design = await workspace(account, 'shop');
await call(design, 'FUNCTION', 'LOAD', library('answer', '42'));
await account.deploy('shop');
const { url: acme } = await account.tenant('acme', 'shop');
const { url: globex } = await account.tenant('globex', 'shop');
const { password } = new URL(acme);
const [{ project_id: project }] = await node.catalog("SELECT project_id FROM routes WHERE name = 'shop__acme'");

const one = async (wire: Wire, command: string | string[]) => flat(await wire.ask(command));
const logIn = async (user: string, secret: string) => one(await Wire.open(acme, 0), ['AUTH', user, secret]);
const keyFor = async (role: string, ...tenants: string[]) =>
  (await mint(account, role, 'tenant', { scope_values: tenants })).proxy_password;
const setRoute = (name: string, change: string) => node.catalog(`UPDATE routes SET ${change} WHERE name = $1`, [name]);
const blocked = (wire: Wire, count: number) =>
  until('they are blocked', async () => (await wire.ask('INFO clients')).includes(`blocked_clients:${count}\r`));

/** A control workspace, whose settings bind at once. */
async function scratch(name: string, settings: object) {
  const url = await workspace(account, name, 'control');
  await account.post(`/workspaces/${name}/settings`, settings);
  return url;
}

t.test('every form of user name logs in, and the password picks among namesakes', async (t) => {
  const other = await node.signUp();
  await workspace(other, 'shop');
  await other.deploy('shop');
  const { url: namesake } = await other.tenant('acme', 'shop');
  await call(acme, 'SET', 'whose', 'first');
  t.equal(await call(namesake, 'GET', 'whose'), null);
  const key = await keyFor('write', 'acme');
  for (const username of ['acme', 'shop__acme', `${project}.shop__acme`]) {
    for (const secret of [password, key]) {
      t.equal(await call(withParts(acme, { username, password: secret }), 'GET', 'whose'), 'first', username);
    }
  }
  t.equal(await logIn('shop', new URL(design).password), '+OK');
  const wrong = '-WRONGPASS invalid username-password pair or user is disabled.';
  for (const user of ['globex', 'nobody', 'shop', `${project}.shop__globex`, 'a.b', '\0\r\n']) {
    t.equal(await logIn(user, password), wrong);
  }
  t.equal(await logIn('globex', key), wrong);
  t.match(await logIn('default', password), "Give the tenant's id");

  await workspace(account, 'cache');
  await account.deploy('cache');
  await account.post('/tenants/acme/databases', { blueprint: 'cache' });
  t.match(await logIn('acme', await keyFor('read', 'acme')), `${project}.cache__acme`);
});

t.test('before login, little is taken', async (t) => {
  t.match(
    await (await Wire.open(acme.replace('rediss', 'redis'), 0)).ask('PING'),
    /^-ERR this port needs TLS.*rediss:/,
  );
  const wire = await Wire.open(acme, 0);
  t.match(await wire.pipeline('GET a', 'HELLO 3', 'HELLO 4'), [/^-NOAUTH/, /^-NOAUTH/, /^-NOPROTO/]);
  wire.socket.write(`\r\nauth acme "${password}"\r\nECHO 'a b'\n`);
  t.same((await wire.readMany(2)).map(flat), ['+OK', '$3 a b']);
  for (const bytes of ['*17\r\n', '*1\r\n$5000\r\n', 'a'.repeat(5000), '*1\r\n:1\r\n', '"a\n']) {
    const early = await Wire.open(acme, 0);
    early.socket.write(bytes);
    t.match(await early.readMany(2), [/^-ERR Protocol error/, 'closed']);
  }
  const talker = (await Wire.open(acme, 0)).send(...Array(40).fill('PING'));
  t.match((await talker.readMany(34)).slice(31), [/NOAUTH/, /too much was sent/, 'closed']);
  wire.socket.write('PING\r\n*1\r\n$999999999\r\n');
  t.match(await wire.readMany(3), ['+PONG', /^-ERR Protocol error: invalid bulk length/, 'closed']);
});

t.test('roles bind, and nothing reaches the server, from a script either', async (t) => {
  const reader = await Wire.open(withParts(acme, { username: 'shop__acme', password: await keyFor('read', 'acme') }));
  const denied = await reader.pipeline('SET a 1', 'SCRIPT FLUSH', 'FLUSHALL', 'PUBLISH a b', 'CONFIG SET a b');
  for (const reply of denied) t.match(reply, /^-NOPERM role read/);
  t.match(await one(reader, ['EVAL', "return redis.call('set', 'a', 1)", '0']), /^-.*(ACL|permission)/);
  t.same(await reader.pipeline('FCALL answer 0', 'GET a'), [':42', '$-1']);
  t.same(await reader.pipeline(`AUTH acme ${password}`, 'SET a 1', 'DEL a'), ['+OK', '+OK', ':1'], 'a second AUTH');
  t.match(await reader.pipeline('AUTH acme wrong', 'PING', 'RESET', 'PING'), [/WRONGPASS/, 'PONG', 'RESET', /NOAUTH/]);

  const wire = await Wire.open(acme);
  // None has the arguments that it would need to act.
  for (const command of [
    'MIGRATE',
    'REPLICAOF',
    'DEBUG',
    'MODULE',
    'ACL SETUSER',
    'CLIENT PAUSE',
    'SWAPDB',
    'CONFIG SET',
  ]) {
    t.match(await one(wire, command), /^-NOPERM/, command);
  }
  for (const command of ["'info'", "'swapdb', 0, 0", "'select', 0"]) {
    t.match(await one(wire, ['EVAL', `return redis.call(${command})`, '0']), /^-.*(ACL|permission)/, command);
  }
  const user = `${(await placeOf(node, 'shop__acme')).name}_write`;
  const rights = await callDirectly(node, 'shop__acme', 'superuser', 'ACL', 'GETUSER', user);
  t.match(rights[rights.indexOf('commands') + 1], /^-@all(?!.*\+(@|migrate|replicaof|config|debug|module))/);
  t.match(await one(wire, ['FUNCTION', 'LOAD', library('more')]), /^-NOPERM DDL not allowed/);
  t.notMatch(await one(wire, 'FUNCTION LIST'), 'tenantry_version');
  const info = await wire.ask('INFO everything');
  t.match(info, /redis_version:.*maxmemory_policy:noeviction/s);
  t.notMatch(info, /tcp_port|valkey-server|server\.conf|port=/);
  t.equal(await one(wire, 'CONFIG GET dir port maxmemory'), '*2 $9 maxmemory $9 268435456');
});

t.test('a refusal keeps its place', async (t) => {
  const wire = await Wire.open(acme);
  t.match(await wire.pipeline('SET a 1', 'SAVE', 'INCR a', 'NOPE', 'GET a'), [
    '+OK',
    /NOPERM/,
    ':2',
    /unknown/,
    '$1 2',
  ]);
  t.match(await wire.pipeline('MULTI', 'INCR a', 'SAVE', 'EXEC', 'GET a'), [
    'OK',
    'QUEUED',
    /NOPERM/,
    /EXECABORT/,
    '$1 2',
  ]);
  const replies = await wire.pipeline('MULTI', 'CLIENT SETNAME n', 'INCR a', 'CLIENT GETNAME', 'SELECT 1', 'EXEC');
  t.equal(replies[5], '*4 +OK :3 $1 n -ERR DB index is out of range');
  wire.send('CLIENT REPLY OFF', 'INCR a', 'SAVE', 'CLIENT REPLY ON', 'CLIENT REPLY SKIP', 'INCR a', 'GET a');
  t.same((await wire.readMany(2)).map(flat), ['+OK', '$1 5']);
});

t.test("events, tracking and the list of clients are the tenant's own", async (t) => {
  const [writer, listener, tracker, neighbour] = await Promise.all(
    [acme, acme, acme, globex].map((url) => Wire.open(url)),
  );
  const id = (await one(listener, 'CLIENT ID')).slice(1);
  await listener.pipeline('CLIENT SETNAME ear', 'SUBSCRIBE __redis__:invalidate', 'SUBSCRIBE __keyevent@0__:lpush');
  t.match(await one(writer, 'CLIENT LIST'), new RegExp(`id=${id} \\S+ name=ear`));
  t.notMatch(await one(neighbour, 'CLIENT LIST'), 'name=ear');
  t.same(await tracker.pipeline(`CLIENT TRACKING ON REDIRECT ${id}`, 'GET seen', 'CLIENT GETREDIR'), [
    '+OK',
    '$-1',
    `:${id}`,
  ]);
  await neighbour.pipeline('SET seen 1', 'PUBLISH __keyevent@0__:lpush no', 'FLUSHALL');
  await writer.pipeline('CONFIG SET notify-keyspace-events El', 'SET seen 1', 'LPUSH list 1');
  t.match((await listener.readMany(2)).map(flat).sort(), [/lpush \$4 list$/, /invalidate \*1 \$4 seen$/]);
  t.equal(await one(neighbour, `CLIENT KILL ID ${id}`), ':0');
  t.equal(await one(writer, `CLIENT KILL ID ${id}`), ':1');
  t.equal(await listener.read(), 'closed');
});

t.test('keys get the expiry of the longest pattern, or the default', async (t) => {
  const patterns = { 'c:*': { ttl: 2000 }, 'c:[a-c]?:*': { ttl: 3000 }, 'keep:*': { ttl: 0 } };
  const url = await scratch('expiring', { default_ttl: 1000, patterns });
  const wire = await Wire.open(url);
  const ttl = async (key: string, ...writes: (string | string[])[]) =>
    Math.round(Number((await wire.pipeline(...writes, `TTL ${key}`)).at(-1)!.slice(1)) / 1000) || 0;
  t.equal(await ttl('a', 'SET a 1'), 1);
  t.equal(await ttl('c:1', 'HSET c:1 f v'), 2);
  t.equal(await ttl('c:b1:x', 'MSET z 1 c:b1:x 2'), 3);
  t.equal(await ttl('own', 'SET own 1 EX 9000', 'INCR own'), 9);
  t.equal(await ttl('c:2', 'MULTI', 'RPUSH c:2 v', 'EXEC'), 2);
  t.equal(await ttl('c:3', 'BLMOVE c:2 c:3 LEFT LEFT 0'), 2);
  t.equal(await ttl('c:4', 'SORT c:3 ALPHA STORE c:4'), 2);
  t.equal(await ttl('keep:1', 'SET keep:1 v'), 0);
  t.equal(await ttl('c:5', 'RENAME keep:1 c:5'), 2);
  t.equal(await ttl('p', 'SET p 1', 'PERSIST p', 'SET p 2 NX', 'SETNX p 2', 'LPUSH p 1'), 0, 'a write that failed');
  const watcher = await Wire.open(url);
  await watcher.ask('SUBSCRIBE __keyevent@0__:new');
  const [, events] = await wire.pipeline('CONFIG SET notify-keyspace-events x', 'CONFIG GET notify-keyspace-events');
  t.match(events, / g\$xnE$/, 'the events that another proxy process watches stay on');
  await wire.pipeline(
    ['EVAL', "redis.call('sadd', 'c:' .. 6, 1) redis.call('set', 'a', 2)", '0'],
    'SET q 1',
    'PERSIST q',
  );
  await until('the keys of a script expire', async () => (await ttl('c:6')) === 2 && (await ttl('a')) === 1);
  t.equal(await ttl('q'), 0);
});

t.test('at max_keys, max_memory_mb and the storage quota, only adding stops', async (t) => {
  const url = await scratch('limited', { max_keys: 50, max_memory_mb: 8, max_connections: 6 });
  const wires = await Promise.all(Array.from({ length: 6 }, () => Wire.open(url)));
  await t.rejects(Wire.open(url), /max number of clients reached/);
  const fill = (wire: Wire, n: number) => wire.pipeline(...Array.from({ length: 20 }, (_, at) => `SET k${n}:${at} v`));
  t.equal((await Promise.all(wires.map(fill))).flat().filter((reply) => reply === '+OK').length, 50);
  const [wire] = wires;
  const key = (await wire.ask('RANDOMKEY')).split('\r\n')[1];
  const script = (name: string) => ['EVAL', "return redis.call('set', KEYS[1], 1)", '1', name];
  t.match(
    await wire.pipeline('SADD new 1', script('new'), `SET ${key} w`, script(key), ['EVAL', 'return 1', '0'], 'DBSIZE'),
    [/^-OOM.*max_keys/, /^-OOM/, '+OK', '+OK', ':1', ':50'],
  );
  t.match(await wire.pipeline(`DEL ${key}`, 'MULTI', 'SET x 1', 'SET y 1', 'EXEC'), [
    ':1',
    'OK',
    'QUEUED',
    /OOM/,
    /EXECABORT/,
  ]);
  const large = await wire.pipeline(...Array(12).fill(['RPUSH', 'large', 'x'.repeat(1 << 20)]));
  t.match([large[0], large[11]], [':1', /^-OOM.*maxmemory/]);
  t.equal(await call(globex, 'SET', 'a', 'x'.repeat(9 << 20)), 'OK');
  t.same(await wire.pipeline('DBSIZE', 'FLUSHALL SYNC', 'SET a 1'), [':50', '+OK', '+OK']);
  t.teardown(await markOverQuota(node, 'limited_workspace'));
  await until('the quota binds', async () => /^-OOM.*storage quota/.test(await wire.ask('SET a 1')));
  t.match(await wire.pipeline(script('a'), 'EXISTS a'), [/^-OOM/, ':1']);
  const scripts: [string, RegExp][] = [
    ["redis.call('del', 'none') redis.call('lpop', 'none') return redis.call('SET', 'b', 1)", /^-OOM.*storage quota/],
    ["return redis.pcall('incr', 'b').err", /^\$\d+ OOM/],
    ["return redis.call('set', 'a', '2', 'px', 90000)", /^-OOM/],
    ["return redis.call('set', 'a', '1', 'px', 90000)", /^\+OK/],
    ["#!lua\nreturn redis.call('incr', 'b')", /^-OOM/],
    ["\nerror('mine')", /user_script:2: mine/],
    ["redis.call('del', 'a') return redis.call('incr', 'b') -- to its end", /^:1$/],
  ];
  for (const [body, reply] of scripts) t.match(await one(wire, ['EVAL', body, '0']), reply, body);
  t.same(await wire.pipeline('EXISTS a', 'DEL b'), [':0', ':1']);
});

t.test('scripts that delete first cannot grow a database for ever', async (t) => {
  const wire = await Wire.open(await scratch('overrun', { max_keys: 5, max_memory_mb: 4 }));
  const growths = {
    max_keys: "for n = 1, 11 do redis.call('set', n, 1) end",
    max_memory_mb: "redis.call('setrange', 'large', 1e7, 'x')",
  };
  for (const [limit, growth] of Object.entries(growths)) {
    const script = ['EVAL', `redis.call('del', 'a') redis.call('set', 'a', 1) ${growth} return 1`, '0'];
    t.same(await wire.pipeline('SET a 1', script), ['+OK', ':1']);
    await until('it is refused', async () => (await wire.ask(script)).includes(`more than twice its ${limit}`));
    const reading = ['EVAL', "return redis.call('get', 'a')", '0'];
    t.same(await wire.pipeline(reading, 'FLUSHALL SYNC'), ['$1 1', '+OK']);
  }
});

t.test('an endless script touches no neighbour, and can be killed', async (t) => {
  const [runner, other] = [await Wire.open(acme), await Wire.open(acme)];
  runner.send(['EVAL', 'while true do end', '0']);
  await until('the server is busy', async () => (await other.ask('GET a')).startsWith('-BUSY'));
  t.equal(await call(globex, 'PING'), 'PONG');
  t.equal(await one(await Wire.open(acme), 'SCRIPT KILL'), '+OK');
  t.match(await runner.read(), /^-.*killed/);
});

t.test('a client that stops reading is cut off, and one that reads late loses nothing', async (t) => {
  const [deaf, late, other] = await Promise.all([acme, acme, acme].map((url) => Wire.open(url)));
  await other.ask(['SET', 'large', 'x'.repeat(1 << 20)]);
  await deaf.ask('CLIENT SETNAME deaf');
  deaf.send(...Array(80).fill('GET large')).socket.pause();
  await until('it is gone', async () => !(await other.ask('CLIENT LIST')).includes('name=deaf'));
  const replies = await late.send(...Array(80).fill('GET large')).readMany(80);
  t.same([...new Set(replies.map(({ length }) => length))], [(1 << 20) + 12]);
});

for (const event of ['a hold', 'a restart']) {
  t.test(`clients are carried through ${event}`, async (t) => {
    const [plain, worker, queuer, watcher] = await Promise.all([1, 2, 3, 4].map(() => Wire.open(globex)));
    const [listener, tracker] = [await Wire.open(globex), await Wire.open(globex, 3)];
    const [, , sha] = await plain.pipeline('FLUSHALL', 'CLIENT SETNAME kept', ['SCRIPT', 'LOAD', 'return 7']);
    await listener.pipeline('SUBSCRIBE news', 'PSUBSCRIBE n*');
    await tracker.pipeline('CLIENT TRACKING ON', 'GET cached');
    await queuer.pipeline('MULTI', 'INCR count');
    await watcher.pipeline('WATCH count', 'MULTI', 'SET count 100');
    worker.send('BLPOP jobs 0', 'PING');
    await blocked(plain, 1);
    if (event === 'a hold') {
      const setEvents = (classes: string) =>
        callDirectly(node, 'shop__globex', 'superuser', 'CONFIG', 'SET', 'notify-keyspace-events', classes);
      // As a client of another proxy process would.
      await setEvents('Kl');
      await setRoute('shop__globex', 'held = true');
      const clients = () => callDirectly(node, 'shop__globex', 'superuser', 'CLIENT', 'LIST');
      await until('the backends have closed', async () => !/user=\S+_(write|proxy)/.test(await clients()));
      await callDirectly(node, 'shop__globex', 'superuser', 'SCRIPT', 'FLUSH');
      await setEvents('');
      await setRoute('shop__globex', 'held = false');
      t.match(await one(plain, 'CONFIG GET notify-keyspace-events'), / lK$/);
    } else {
      const { folder } = await placeOf(node, 'shop__globex');
      process.kill(Number(readFileSync(`${folder}/server.pid`, 'utf8')), 'SIGKILL');
    }
    t.equal(flat(await tracker.read()), '>2 $10 invalidate _');
    const replies = await plain.pipeline(
      'PUBLISH news hi',
      'RPUSH jobs j',
      `EVALSHA ${sha.slice(4)} 0`,
      'CLIENT GETNAME',
    );
    t.same(replies, [':2', ':1', ':7', '$4 kept']);
    t.match(await listener.readMany(2), [/message/, /pmessage/]);
    t.same((await worker.readMany(2)).map(flat), ['*2 $4 jobs $1 j', '+PONG']);
    t.equal(await one(watcher, 'EXEC'), '*-1');
    t.same(await queuer.pipeline('INCR count', 'EXEC'), ['+QUEUED', '*2 :1 :2']);
    t.equal(await one(tracker, 'GET cached'), '_');
    for (const wire of [plain, worker, queuer, watcher, listener, tracker]) wire.socket.destroy();
  });
}

t.test('scripts and keyspace events outlast a process that had no clients', async (t) => {
  const url = await workspace(account, 'sleepy', 'control');
  const sha = await call(url, 'SCRIPT', 'LOAD', 'return 8');
  await call(url, 'CONFIG', 'SET', 'notify-keyspace-events', 'Ex');
  const directly = (...command: string[]) => callDirectly(node, 'sleepy_workspace', 'superuser', ...command);
  await until('the backends have closed', async () => !/user=\S+_(owner|proxy)/.test(await directly('CLIENT', 'LIST')));
  await directly('SCRIPT', 'FLUSH');
  await directly('CONFIG', 'SET', 'notify-keyspace-events', '');
  t.equal(await call(url, 'EVALSHA', sha, 0), 8);
  t.same(await directly('CONFIG', 'GET', 'notify-keyspace-events'), ['notify-keyspace-events', 'xE']);
});

t.test('a process that was woken waits for a caller that is slow to connect', async (t) => {
  await Promise.all(['awaited', 'unwanted'].map((name) => workspace(account, name, 'control')));
  const [awaited, unwanted] = [await placeOf(node, 'awaited_workspace'), await placeOf(node, 'unwanted_workspace')];
  // The control plane's processes linger the least.
  const wake = ({ name, server, password }: typeof awaited) =>
    askKeeper<number>(server.address, { name: server.superuser, secret: password }, ['open', name]);
  const [port, socket] = await wake(awaited);
  for (let round = 0; round < 2; round++) {
    (await wake(unwanted))[1].destroy();
    await until('the other has stopped', () => valkeysIn(unwanted.folder).length === 0);
  }
  t.match(await (await Wire.open(`redis://127.0.0.1:${port}`, 0)).ask('PING'), /^-NOAUTH/);
  socket.destroy();
});

t.test('commands over HTTP', async (t) => {
  const run = (query: string, params?: unknown[]) =>
    account.call('POST', '/tenants/globex/query', { blueprint: 'shop', query, params });
  const value = async (query: string, params?: unknown[]) => (await run(query, params)).body.result.value;
  t.equal(await value('set "a b\\n" é'), 'OK');
  t.equal(await value('GET', ['a b\n']), 'é');
  t.equal(await value('RPUSH mixed', [1.5, { base64: '/wA=' }, { a: 1 }]), 3);
  t.same(await value('LRANGE mixed 0 -1'), ['1.5', { base64: '/wA=' }, '{"a":1}']);
  t.same([await value('GET absent'), await value('KEYS absent'), await value('BLPOP absent 0.01')], [null, [], null]);
  t.match((await run('INCR mixed')).body, { code: 'bad_request', error_name: 'WRONGTYPE' });
  t.match((await run('SAVE')).body, { code: 'permission_denied' });
  t.match((await run('FUNCTION FLUSH')).body, { reason: 'ddl_on_tenant' });
  for (const query of ['MULTI', 'SUBSCRIBE a', 'GET "a']) t.equal((await run(query)).body.code, 'bad_request');
  const many = await run('EVAL', ['local r = {} for i = 1, 10001 do r[i] = i end return r', 0]);
  t.match(many.body, { truncated_by: 'rows', result: { row_count: 10_000 } });
  await run('SETRANGE wide 2000000 x');
  t.match((await run('GET wide')).body, { truncated_by: 'bytes', result: { value: null } });
  const all = await account.post('/admin/query', { blueprint: 'shop', all_tenants: true, query: 'FCALL answer 0' });
  t.match(all.results, [{ result: { value: 42 } }, { result: { value: 42 } }]);
});

t.test('logs name commands, and neither keys nor values', async (t) => {
  await (await Wire.open(globex)).pipeline('SET private-key private-value', 'SADD private-key 1');
  const logs = await until('they are logged', async () => {
    const text = JSON.stringify(await account.get('/tenants/globex/logs'));
    return text.includes('"SADD"') && text;
  });
  t.match(logs, 'WRONGTYPE');
  t.match((await node.operator.call('GET', '/metrics')).text, /^tenantry_pool_clients\{port="pooled".*\} [1-9]/m);
  t.notMatch(logs + node.output, 'private-');
});

t.test('revocation and suspension end clients, blocked ones too', async (t) => {
  const key = await mint(account, 'write', 'tenant', { scope_values: ['globex'] });
  const [keyed, own] = [await Wire.open(withParts(globex, { password: key.proxy_password })), await Wire.open(globex)];
  keyed.send('BLPOP never 0');
  await blocked(own, 1);
  await account.delete(`/apikeys/${key.id}`);
  t.match(await keyed.readMany(2), [/revoked/, 'closed']);
  await blocked(own, 0);
  await account.post('/tenants/globex/suspend');
  t.equal(await own.read(), 'closed');
  await t.rejects(Wire.open(globex), /suspended/);
});
