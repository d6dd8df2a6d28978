/** Every type in each of its encodings, with expiries and stream groups, and a way to read all of it back. */
import { using } from './support.js';

const LATER = 4_000_000_000_123;
const many = (count: number, make: (n: number) => (string | number)[]) =>
  Array.from({ length: count }, (_, n) => make(n)).flat();

const CORPUS: (string | number | Buffer)[][] = [
  ['SET', Buffer.of(0, 255, 13, 10), Buffer.of(1, 0, 254)],
  ['MSET', 'empty', '', 'number', -70_000, 'packed', 'ab'.repeat(400_000)],
  ['SET', 'expiring', 'value', 'PXAT', LATER],
  ['RPUSH', 'list', ...many(3_000, (n) => [`item ${n}`])],
  ['SADD', 'integers', 1, 2, 70_000],
  ['SADD', 'few', 'word', 'x'.repeat(64), 5, -4_000, 30_000, 8_000_000, 2_000_000_000, '9007199254740993'],
  ['PEXPIREAT', 'few', LATER + 1],
  ['SADD', 'members', ...many(1_500, (n) => [`member ${n}`])],
  ['ZADD', 'ranks', 0.5, 'half', '-inf', 'least'],
  ['ZADD', 'scores', ...many(300, (n) => [n / 4, `player ${n}`])],
  ['HSET', 'small', 'a', 1, 'b', 'two'],
  ['HSET', 'large', ...many(600, (n) => [`field ${n}`, n])],
  ['PFADD', 'visitors', 'a', 'b'],
  ...Array.from({ length: 250 }, (_, n) => ['XADD', 'events', `${n + 1}-1`, 'n', n]),
  ['XDEL', 'events', '200-1'],
  ['XGROUP', 'CREATE', 'events', 'workers', 0],
  ['XGROUP', 'CREATE', 'events', 'idle', '$'],
  ['XREADGROUP', 'GROUP', 'workers', 'ann', 'COUNT', 3, 'STREAMS', 'events', '>'],
  ['XREADGROUP', 'GROUP', 'workers', 'bob', 'COUNT', 2, 'STREAMS', 'events', '>'],
  ['XACK', 'events', 'workers', '2-1'],
  ['XGROUP', 'CREATE', 'no entries', 'waiting', '$', 'MKSTREAM'],
];

/** Valkey has these from 9, and Redis from 7.4. */
const EXPIRING_FIELDS = [
  ['HPEXPIREAT', 'small', LATER + 2, 'FIELDS', 1, 'a'],
  ['HPEXPIREAT', 'large', LATER + 3, 'FIELDS', 1, 'field 7'],
  ['HPEXPIREAT', 'large', LATER + 4, 'FIELDS', 1, 'field 8'],
];

const run = (url: string, commands: typeof CORPUS) =>
  using(url, (client) => Promise.all(commands.map(([name, ...args]) => client.call(String(name), ...args))));

export const fill = (url: string) => run(url, CORPUS);
export const expireFields = (url: string) => run(url, EXPIRING_FIELDS);

export function contents(url: string, { fields = true } = {}) {
  return using(url, async (client) => {
    const read: Record<string, (key: Buffer) => Promise<unknown>> = {
      string: async (key) => (await client.getBuffer(key))?.toString('latin1'),
      list: (key) => client.lrange(key, 0, -1),
      set: async (key) => (await client.smembers(key)).sort(),
      zset: (key) => client.zrange(key, 0, -1, 'WITHSCORES'),
      async hash(key) {
        const all = await client.hgetall(key);
        const names = Object.keys(all).sort();
        return [all, fields && (await client.call('HPEXPIRETIME', key, 'FIELDS', names.length, ...names))];
      },
      async stream(key) {
        const groups = (await client.xinfo('GROUPS', key)) as string[][];
        const pending = await Promise.all(groups.map(([, name]) => client.xpending(key, name, '-', '+', 100)));
        const owned = pending.flat().map(([id, consumer, , deliveries]: any) => [id, consumer, deliveries]);
        return [await client.xrange(key, '-', '+'), groups.map((group) => group.slice(0, 10)), owned];
      },
    };
    const found: Record<string, unknown> = {};
    for (const key of await client.keysBuffer('*'))
      found[key.toString('latin1')] = [await client.pexpiretime(key), await read[await client.type(key)](key)];
    return found;
  });
}
