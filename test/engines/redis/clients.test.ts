/** Outside clients at their default options, and the proxy against a plain server. */
import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { setImmediate as turn } from 'node:timers/promises';
import { Queue, QueueEvents, Worker } from 'bullmq';
import fc from 'fast-check';
import { Redis } from 'ioredis';
import { createClient } from 'redis';
import t from 'tap';
import { encode } from '../../../shared/engines/redis/resp.js';
import { programPath, run } from '../../support/programs.js';
import { startTenantry } from '../../support/tenantry.js';
import { startRedis, workspace } from './support.js';
import { Wire } from './wire.js';

const node = await startTenantry(t);
const account = await node.signUp();
await workspace(account, 'app');
await account.deploy('app');
const { url } = await account.tenant('acme', 'app');
const { hostname: host, port, username, password } = new URL(url);
const caFile = join(node.dataDir, 'ca.pem');
const ca = readFileSync(caFile);

t.test('valkey-cli', async (t) => {
  const cli = (args: string[], input?: string) => {
    const login = ['-h', host, '-p', port, '--user', username, '--tls', '--cacert', caFile];
    const program = join(dirname(programPath('valkey')), 'valkey-cli');
    return run(program, [...login, ...args], { input, env: { REDISCLI_AUTH: password } });
  };
  t.match(await cli([], 'SET cli "a b"\nGET cli\nMULTI\nINCR n\nEXEC\n'), { stdout: 'OK\na b\nOK\nQUEUED\n1\n' });
  t.match(await cli(['-3', '--scan', '--pattern', 'cl*']), { stdout: 'cli\n' });
  t.match(await cli(['--pipe'], 'INCR piped\r\n'.repeat(5_000)), { stdout: /errors: 0, replies: 5000/ });
});

t.test('ioredis', async (t) => {
  const [client, listener] = [new Redis(url, { tls: { ca } }), new Redis(url, { tls: { ca } })];
  t.teardown(() => Promise.all([client.quit(), listener.quit()]));
  await listener.subscribe('news');
  const heard = new Promise((resolve) => listener.on('message', (_, message) => resolve(message)));
  t.same(await client.multi().hset('h', 'a', 1).publish('news', 'hi').exec(), [
    [null, 1],
    [null, 1],
  ]);
  t.equal(await heard, 'hi');
  client.defineCommand('computed', { numberOfKeys: 0, lua: "return redis.call('incr', 'made:' .. ARGV[1])" });
  t.same(
    [await (client as any).computed('x'), await (client as any).computed('x'), await client.get('made:x')],
    [1, 2, '2'],
  );
});

t.test('node-redis, and its cache', async (t) => {
  const socket = { tls: true, ca } as const;
  const client = await createClient({ url, socket }).connect();
  const cached = await createClient({ url, socket, RESP: 3, clientSideCache: {} }).connect();
  t.teardown(() => Promise.all([client.close(), cached.close()]));
  await client.set('shown', 'old');
  t.equal(await cached.get('shown'), 'old');
  await client.watch('shown');
  t.same(await client.multi().set('shown', 'new').xAdd('stream', '1-1', { a: 'b' }).exec(), ['OK', '1-1']);
  await cached.ping();
  t.equal(await cached.get('shown'), 'new');
});

t.test('redis-py', async (t) => {
  const program = `
import os, redis
r = redis.from_url(os.environ['URL'], ssl_ca_certs=os.environ['CA'], decode_responses=True)
listener = r.pubsub()
listener.subscribe('py')
listener.get_message(timeout=60)
pipe = r.pipeline()
for n in range(3000): pipe.rpush('py', n)
with r.lock('lock'): print(pipe.publish('py', 'hi').execute()[-2:], r.blpop('py'), listener.get_message(timeout=60)['data'])`;
  const ran = await run('/usr/bin/python3', ['-c', program], { env: { URL: url, CA: caFile } });
  t.same(ran, { code: 0, stdout: "[3000, 1] ('py', '0') hi\n", stderr: '' });
});

t.test('BullMQ', async (t) => {
  const options = { connection: { host, port: Number(port), username, password, tls: { ca } } };
  const [queue, events] = [new Queue('mail', options), new QueueEvents('mail', options)];
  const worker = new Worker('mail', async (job) => job.data.n * 2, options);
  t.teardown(() => Promise.all([worker.close(), events.close(), queue.close()]));
  await events.waitUntilReady();
  const jobs = await queue.addBulk([1, 2, 3].map((n) => ({ name: 'double', data: { n }, opts: { delay: n * 10 } })));
  t.same(await Promise.all(jobs.map((job) => job.waitUntilFinished(events))), [2, 4, 6]);
  t.equal((await queue.getWorkers()).length, 1);
});

/** K is a key, V a value and N a small number. None waits: Valkey 9.1 can stall in a pipeline behind a timeout. */
const COMMANDS =
  `SET K V|SET K V NX GET|GET K|GET|MSET K V K V|MGET K K|INCR K|INCRBYFLOAT K 0.5|APPEND K V|DEL K|TYPE K|RENAME K K
  |COPY K K|DBSIZE|FLUSHALL|RPUSH K V V|LRANGE K 0 -1|LPOP K N|RPUSH q V;BLPOP q 0|RPUSH q V;BLMOVE q K LEFT RIGHT 0|HSET K f V|HGETALL K
  |SADD K N|SMEMBERS K|ZADD K N V|ZRANGE K 0 -1 WITHSCORES|ZSCORE K V|XADD K 1-* f V|XREAD STREAMS K 0|XADD x 1-* f V;XREAD BLOCK 0 STREAMS x 0
  |MULTI|MULTI|EXEC|EXEC|EXEC|DISCARD|WATCH K|UNWATCH|PING|ping V|ECHO V|SELECT 0|SELECT x|NOPE N|CLIENT SETNAME K|CLIENT GETNAME
  |CLIENT GETNAME x|EVAL return{1,{KEYS[1]},redis.call('get',KEYS[1])} 1 K|EVALSHA 0 0|SCRIPT LOAD return(1)|PUBLISH c V|WAIT 0 0`
    .split('|')
    .map((line) => line.trim());
const SLOTS: Record<string, fc.Arbitrary<string>> = {
  K: fc.constantFrom('a', 'b', 'c', '', '\xff\r\n'),
  V: fc.constantFrom('1', 'message', '', '\r\n+OK\r\n', '\0\xfe', 'x y'.repeat(7_000)),
  N: fc.constantFrom('0', '1', '2'),
};
const fillCommand = (text: string) => fc.tuple(...text.split(' ').map((word) => SLOTS[word] ?? fc.constant(word)));
const SUBSCRIPTION = 'DISCARD;SUBSCRIBE s t;PSUBSCRIBE p*;PING;GET K;SUBSCRIBE;UNSUBSCRIBE t s;PUNSUBSCRIBE';
const step = fc.oneof(...[...COMMANDS, SUBSCRIPTION].map((line) => fc.tuple(...line.split(';').map(fillCommand))));
const plain = await startRedis();

for (const protocol of [2, 3] as const) {
  t.test(`pipelines that are cut anywhere get a plain server's bytes, in RESP${protocol}`, async (t) => {
    const cuts = fc.array(fc.oneof(fc.integer({ min: 1, max: 9 }), fc.integer({ min: 1, max: 30_000 })), {
      minLength: 8,
    });
    const seeded = { seed: Number(process.env.FUZZ_SEED ?? protocol), numRuns: 15 };
    for (const [steps, sizes] of fc.sample(fc.tuple(fc.array(step, { minLength: 60, maxLength: 90 }), cuts), seeded)) {
      const bytes = Buffer.concat([['FLUSHALL'], ...steps.flat(), ['QUIT']].map(encode));
      const [ours, theirs] = await Promise.all(
        [url, plain.url].map(async (target) => {
          const wire = await Wire.open(target, protocol);
          for (let [at, cut] = [0, 0]; at < bytes.length; await turn()) {
            const size = cut < 200 ? sizes[cut++ % sizes.length] : bytes.length;
            wire.socket.write(bytes.subarray(at, at + size));
            at += size;
          }
          const replies = [];
          while (replies.at(-1) !== 'closed') replies.push(await wire.read());
          return replies;
        }),
      );
      const at = theirs.findIndex((reply, index) => reply !== ours[index]);
      if (!t.equal(ours[at], theirs[at], `${theirs.length} replies`)) break;
    }
  });
}
