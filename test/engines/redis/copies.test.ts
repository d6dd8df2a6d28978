import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import t from 'tap';
import { archived, command, replaceMachine, verify } from '../../backups/shop.js';
import { evacuationEnds, outageShows } from '../../chaos/servers/rig.js';
import { programPath, run } from '../../support/programs.js';
import { startTenantry } from '../../support/tenantry.js';
import { transfersOf } from '../../support/transfers.js';
import { until } from '../../support/wait.js';
import { contents, expireFields, fill } from './corpus.js';
import {
  call,
  callDirectly,
  connect,
  leftovers,
  library,
  loggedTime,
  startRedis,
  using,
  workspace,
} from './support.js';

let node = await startTenantry(undefined, {
  env: { TENANTRY_SWEEP_EVERY_MS: '200', TENANTRY_IMPORT_ALLOW: '127.0.0.1/32' },
});
t.teardown(() => node.stop());
const account = await node.signUp();
const { operator } = node;
const branches = `/projects/${account.projectId}/branches`;
await call(await workspace(account, 'shop'), 'FUNCTION', 'LOAD', library('greet', "'héllo'"));

const [valkey, redis7, redis8] = await Promise.all([startRedis(), startRedis('redis7'), startRedis('redis8')]);
const tenant = async (id: string, place = {}) => (await account.tenant(id, 'shop', place)).url as string;
const settled = (id: string) => account.tenantBecomes(id, 'ready');
async function move(id: string, region: string, isolation_level = 1) {
  await account.patch(`/tenants/${id}/isolation`, { blueprint: 'shop', isolation_level, region });
  return (await settled(id)).last_error;
}
async function rollBack(id: string, storage_path: string) {
  await account.post(`/tenants/${id}/rollback`, { storage_path });
  return (await settled(id)).last_error;
}

t.test('a load refuses a damaged file and says what it leaves out, and an export has a checksum', async (t) => {
  const { exported, loadFile, loadLive } = transfersOf(account, 'shop');
  const url = await tenant('loaded');
  const path = join(valkey.folder, 'dump.rdb');
  await call(valkey.url, 'MSET', 'word', 'sound', 'long', randomBytes(1_500_000));
  await call(valkey.url, 'FUNCTION', 'LOAD', library('greet', "'héllo'"));
  await call(valkey.url, 'SAVE');
  const file = readFileSync(path);
  const damaged = Buffer.from(file).fill('w', file.indexOf('sound'), file.indexOf('sound') + 1);
  t.match(await loadFile('loaded', damaged), /nothing was changed.*its checksum is wrong/);
  t.equal(await call(url, 'DBSIZE'), 0);
  t.equal(await loadFile('loaded', file), undefined);
  t.equal(await call(url, 'GET', 'word'), 'sound');

  writeFileSync(path, await exported('loaded'));
  const checker = join(dirname(programPath('valkey')), 'valkey-check-rdb');
  t.match(await run(checker, [path]), { code: 0, stdout: /Checksum OK/ });
  await call(url, 'FLUSHALL');
  t.equal(await loadFile('loaded', damaged.fill(0, damaged.length - 8)), undefined, 'a checksum of 0 is none');

  await Promise.all([call(url, 'FLUSHALL'), call(valkey.url, 'FLUSHALL')]);
  await call(`${valkey.url}/3`, 'SET', 'word', 'third');
  await call(valkey.url, 'ACL', 'SETUSER', 'reader', 'on', '>secret', '~*', '+@all', '-info');
  t.equal(await loadLive('loaded', valkey.url.replace(/:\w+@/, 'reader:secret@')), undefined, 'INFO is not needed');
  t.match(await loadLive('loaded', valkey.url), /database 3 were left out; load those into another tenant/);
  t.equal(await loadLive('loaded', `${valkey.url}/3`), undefined);
  t.equal(await call(url, 'GET', 'word'), 'third');

  await call(valkey.url, 'ACL', 'DELUSER', 'reader');
  await call(valkey.url, 'FLUSHALL');
  await call(valkey.url, 'FUNCTION', 'FLUSH');
  await account.delete('/tenants/loaded?hard=true');
});

t.test('a server is registered only if it is fit, and then holds one database', async (t) => {
  const register = (url: string, region = 'nowhere') => operator.call('POST', '/servers', { url, region });
  t.match((await register(valkey.url.replace(/:\w+@/, ':wrong@'))).body, { reason: 'server_login_failed' });
  await using(valkey.url, (client) =>
    client.multi().set('theirs', 1).config('SET', 'maxmemory-policy', 'allkeys-lru').exec(),
  );
  await call(valkey.url, 'ACL', 'SETUSER', 'boss', 'on', '>secret', '~*', '&*', '+@all');
  const asBoss = valkey.url.replace(/:\w+@/, 'boss:secret@');
  await call(asBoss, 'ACL', 'SETUSER', 'default', '-set');
  t.match((await register(asBoss)).body.missing, [/noeviction/, /default user/, /empty it/]);
  await call(asBoss, 'ACL', 'SETUSER', 'default', '+@all');
  await call(valkey.url, 'ACL', 'DELUSER', 'boss');
  await using(valkey.url, (client) =>
    client.multi().del('theirs').config('SET', 'maxmemory-policy', 'noeviction').exec(),
  );
  for (const [region, { url }] of Object.entries({ valkey, redis7, redis8 }))
    t.equal((await register(url, region)).status, 201);
  t.match((await register(valkey.url)).body, { reason: 'server_exists' });

  const url = await tenant('first', { region: 'valkey' });
  await t.rejects(tenant('second', { region: 'valkey' }), /No shared server takes new databases/);
  await call(url, 'SET', 'own', 1);
  await valkey.stop('immediate');
  await valkey.start();
  t.equal(await until('it serves again', () => call(url, 'GET', 'own')), '1');
  await account.delete('/tenants/first?hard=true');
  await until('it is empty', async () => (await call(valkey.url, 'ACL', 'USERS')).length === 1);
  t.same([await call(valkey.url, 'DBSIZE'), await call(valkey.url, 'FUNCTION', 'LIST')], [0, []]);
});

t.test('moves between all kinds of server keep every value, and what is written meanwhile', async (t) => {
  const url = await tenant('nomad');
  await fill(url);
  const [writer, subscriber, worker] = await Promise.all([connect(url), connect(url), connect(url)]);
  await subscriber.subscribe('news');
  const job = worker.blpop('jobs', 0);
  let [written, stopped] = [0, false];
  const writing = (async () => {
    for (; !stopped; written++) {
      await writer.multi().incr('count').xadd('trimmed', 'MAXLEN', '~', 100, 'LIMIT', 200, '*', 'n', written).exec();
    }
  })();
  const before = await contents(url, { fields: false });
  for (const region of ['redis7', 'redis8', 'valkey', 'local']) t.equal(await move('nomad', region), undefined, region);
  stopped = true;
  await writing;
  t.equal(await writer.get('count'), String(written));
  const steady = { count: undefined, trimmed: undefined };
  t.strictSame({ ...(await contents(url, { fields: false })), ...steady }, { ...before, ...steady });
  const heard = once(subscriber, 'message');
  await Promise.all([writer.publish('news', 'still here'), writer.rpush('jobs', 'one')]);
  t.same(
    [await heard, await job],
    [
      ['news', 'still here'],
      ['jobs', 'one'],
    ],
  );
  for (const client of [writer, subscriber, worker]) client.disconnect();

  await expireFields(url);
  const withFields = await contents(url);
  t.match(await move('nomad', 'redis7'), /nothing was changed.*HPEXPIREAT/, 'Redis 7.0 has no expiry for fields');
  for (const region of ['redis8', 'local']) {
    t.equal(await move('nomad', region), undefined, region);
    t.strictSame(await contents(url), withFields);
  }
  t.equal(await call(url, 'FCALL', 'greet', 0), 'héllo');
});

t.test(
  'backups, rollbacks and branches keep every value, on a local server and in place on a registered one',
  async (t) => {
    for (const region of ['local', 'redis8']) {
      const id = `saved-${region}`;
      const url = await tenant(id, { region });
      await fill(url).then(() => expireFields(url));
      const before = await contents(url);
      const [storage_path] = (await account.post(`/tenants/${id}/backup`)).paths;
      t.match(await verify(account, id, storage_path), { status: 'completed' });
      const branch = await account.post(branches, { name: id, from: { tenant: id } });
      t.strictSame(await contents(branch.database_url), before);
      await using(url, (client) => client.multi().flushall().set('later', 1).exec());
      t.equal(await rollBack(id, storage_path), undefined);
      t.strictSame(await contents(url), before);
      t.match(await account.get(`/tenants/${id}`), { databases: [{ region, version: '1.1' }] });
      t.equal(await call(url, 'FCALL', 'greet', 0), 'héllo');
      await account.delete(`${branches}/${id}`);
    }
    t.same((await call(redis8.url, 'INFO', 'keyspace')).match(/^db\d+/gm), ['db0']);
    const bare = await account.post(branches, { name: 'bare', from: { tenant: 'saved-local' }, schema_only: true });
    t.same([await call(bare.database_url, 'DBSIZE'), await call(bare.database_url, 'FCALL', 'greet', 0)], [0, 'héllo']);
  },
);

t.test('recovery keeps every value, and a key whose first expiry has long passed', async (t) => {
  const url = await tenant('bank', { isolation_level: 2 });
  await fill(url).then(() => expireFields(url));
  await using(url, (client) => client.multi().set('lease', 'held', 'PX', 1).persist('lease').exec());
  const [before, timestamp] = [await contents(url), await loggedTime(url)];
  await call(url, 'FLUSHALL');
  await archived(node, 'bank', timestamp);
  await account.post('/tenants/bank/recover', { timestamp });
  t.equal((await settled('bank')).last_error, undefined);
  t.strictSame(await contents(url), before);
  t.ok(before.lease);

  const from = { tenant: 'bank', timestamp };
  const past = await account.post(branches, { name: 'past', from });
  t.strictSame(await contents(past.database_url), before);
  await account.delete(`${branches}/past`);
});

t.test('a drain moves a database off its server, and an evacuation rebuilds one whose server is dead', async (t) => {
  const { servers } = await operator.get('/servers');
  const idOf = (region: string) => servers.find((server: any) => server.region === region).id;
  const drained = await tenant('drained', { region: 'redis7' });
  await call(drained, 'SET', 'kept', 1);
  await operator.post(`/servers/${idOf('redis7')}/drain`, { region: 'local' });
  await until('it is drained', async () => (await operator.get(`/servers/${idOf('redis7')}`)).status === 'drained');
  t.equal(await call(drained, 'GET', 'kept'), '1');

  const url = (await account.get('/tenants/saved-redis8')).databases[0].connection.connection_string;
  const before = await contents(url);
  await account.post('/tenants/saved-redis8/backup');
  await redis8.stop('immediate');
  await outageShows(node, idOf('redis8'), 'down');
  await operator.post(`/servers/${idOf('redis8')}/evacuate`, { region: 'local' });
  t.equal((await evacuationEnds(node, idOf('redis8'))).status, 'completed');
  t.strictSame(await contents(url), before);
  await redis8.start();
  await until('it is fenced', async () => (await operator.get(`/servers/${idOf('redis8')}`)).fenced);
  t.match(await call(redis8.url, 'ACL', 'GETUSER', 'tenantry_write'), ['flags', ['off']]);
  await until('nothing is left over', async () => (await leftovers(node)).length === 0);
});

t.test('a restored installation has its databases, from their backups and logs', async (t) => {
  const urlOf = async (id: string) => (await account.get(`/tenants/${id}`)).databases[0].connection.connection_string;
  const [bank, nomad] = [await urlOf('bank'), await urlOf('nomad')];
  const [{ now }] = await node.catalog('SELECT now()');
  await operator.post('/backups');
  const done = "SELECT FROM backups WHERE kind = 'catalog' AND status = 'completed' AND taken_at > $1";
  await until('it is done', async () => (await node.catalog(done, [now])).length);
  await call(bank, 'SET', 'only in the log', 1);
  await archived(
    node,
    'bank',
    await loggedTime(bank).then((time) => call(bank, 'PUBLISH', 'more', '').then(() => time)),
  );
  const before = [await contents(bank), await contents(nomad)];

  node = await replaceMachine(node);
  t.match(await command(node, ['restore']), { code: 0 });
  await node.start();
  t.strictSame([await contents(bank), await contents(nomad)], before);
  t.equal(await callDirectly(node, 'shop_workspace', 'read', 'FCALL', 'greet', 0), 'héllo');
  t.equal(await call(await tenant('new'), 'FCALL', 'greet', 0), 'héllo');
});
