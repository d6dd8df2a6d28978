/** The commands that clients may send. What is not listed is refused, by the proxy and by the server's ACL. */
import type { Need } from '../../access.js';
import type { Request } from './requests.js';

/**
 * `plain` leaves nothing in its connection, and so may share one. `answered` never reaches a client's backend, so that
 * a script cannot call it either. `session` changes its connection.
 */
export type Kind = 'plain' | 'blocking' | 'script' | 'subscription' | 'session' | 'answered';

export interface Command {
  /** In lower case; a subcommand is `client|id`. */
  readonly name: string;
  /** For logs. Keys and values stay out of them, since either may be a secret. */
  readonly label: string;
  readonly need: Need;
  readonly kind: Kind;
  /** It may store more than it frees. */
  readonly grows: boolean;
  /** The keys that it may create or replace. */
  readonly makes: ((request: Request) => string[]) | undefined;
}

const COMMANDS = new Map<string, Command>();

function define(names: string, need: Need, { kind = 'plain', makes, grows = !!makes }: Partial<Command> = {}): void {
  for (const name of names.trim().split(/\s+/)) {
    COMMANDS.set(name, { name, label: name.toUpperCase().replace('|', ' '), need, kind, grows, makes });
  }
}

function keysAt(request: Request, from: number, step: number, count: number): string[] {
  const length = Math.min(count || 0, Math.ceil((request.count - from) / step));
  return Array.from({ length: Math.max(length, 0) }, (_, index) => request.word(from + index * step));
}

const first = (request: Request): string[] => keysAt(request, 1, 1, 1);
const second = (request: Request): string[] => keysAt(request, 2, 1, 1);

/** The key after the last STORE. Options begin at `from`, and some have a value that could be taken for it. */
function stored(from: number): Command['makes'] {
  return (request) => {
    let keys: string[] = [];
    for (let at = from; at < request.count; at++) {
      const option = request.keyword(at);
      if (option === 'store' || option === 'storedist') keys = keysAt(request, ++at, 1, 1);
      else if (option === 'by' || option === 'get') at++;
    }
    return keys;
  };
}

/** Those that EVAL and FCALL declare. */
export function scriptKeys(request: Request): string[] {
  return keysAt(request, 3, 1, Number(request.word(2, 12)));
}

define(
  `bitcount bitfield_ro bitpos command dbsize digest dump echo exists expiretime geodist geohash geopos georadius_ro
   georadiusbymember_ro geosearch get getbit getrange hexists hexpiretime hget hgetall hkeys hlen hmget hpexpiretime hpttl
   hrandfield hscan hstrlen httl hvals keys lastsave lcs lindex llen lolwut lpos lrange memory|usage memory|stats mget object
   pexpiretime pfcount ping pttl pubsub randomkey scan scard sdiff sinter sintercard sismember smembers smismember sort_ro
   srandmember sscan strlen substr sunion time touch ttl type xinfo xlen xpending xrange xrevrange zcard zcount zdiff zinter
   zintercard zlexcount zmscore zrandmember zrange zrangebylex zrangebyscore zrank zrevrange zrevrangebylex zrevrangebyscore
   zrevrank zscan zscore zunion script|exists function|dump client|help function|help memory|help script|help`,
  'read',
);
define(
  `del delex delifeq expire expireat flushall flushdb getdel getex hdel hexpire hexpireat hgetdel hgetex hpersist hpexpire
   hpexpireat lmpop lpop lrem ltrim persist pexpire pexpireat publish rpop spop spublish srem unlink xack xackdel xautoclaim
   xclaim xdel xdelex xtrim zmpop zpopmax zpopmin zrem zremrangebylex zremrangebyrank zremrangebyscore`,
  'write',
);
define(
  `append bitfield decr decrby geoadd geosearchstore getset hincrby hincrbyfloat hmset hset hsetex hsetnx incr incrby
   incrbyfloat lpush pfadd pfmerge psetex restore rpush sadd sdiffstore set setbit setex setnx setrange sinterstore
   sunionstore xadd zadd zdiffstore zincrby zinterstore zrangestore zunionstore`,
  'write',
  { makes: first },
);
define('linsert lpushx lset rpushx xsetid', 'write', { grows: true });
define('bitop lmove rpoplpush smove', 'write', { makes: second });
define('rename renamenx', 'write', { makes: second, grows: false });
define('mset msetnx', 'write', { makes: (request) => keysAt(request, 1, 2, Infinity) });
define('msetex', 'write', { makes: (request) => keysAt(request, 2, 2, Number(request.word(1, 12))) });
define('xgroup', 'write', { makes: (request) => (request.find('mkstream', 5) < 0 ? [] : second(request)) });
define('sort', 'write', { makes: stored(2) });
define('georadius', 'write', { makes: stored(6) });
define('georadiusbymember', 'write', { makes: stored(5) });
define('copy', 'write', { kind: 'session', makes: second });
define('function|delete function|flush function|load function|restore', 'ddl');

define('wait waitaof xread', 'read', { kind: 'blocking' });
define('blmpop blpop brpop bzmpop bzpopmax bzpopmin xreadgroup', 'write', { kind: 'blocking' });
define('blmove brpoplpush', 'write', { kind: 'blocking', makes: second });
define('eval evalsha fcall eval_ro evalsha_ro fcall_ro', 'read', { kind: 'script' });
define('psubscribe punsubscribe ssubscribe subscribe sunsubscribe unsubscribe', 'read', { kind: 'subscription' });
define(
  `client|caching client|getredir client|no-touch client|tracking client|trackinginfo discard exec function|list hello multi
   script|load unwatch watch`,
  'read',
  { kind: 'session' },
);
define('script|flush', 'write', { kind: 'session' });
define(
  `acl|whoami auth client|capa client|getname client|id client|info client|list client|reply client|setinfo client|setname
   cluster config|get function|stats info quit readonly readwrite reset role select`,
  'read',
  { kind: 'answered' },
);
define('client|kill client|unblock config|set function|kill script|kill', 'write', { kind: 'answered' });

// These are known only so that their refusal can say why. The first six also stand for their unlisted subcommands.
const CONTAINERS = 'acl client config function memory script';
define(CONTAINERS, 'server');
define(
  `asking bgrewriteaof bgsave commandlog debug failover latency migrate module monitor move pfdebug pfselftest psync
   replconf replicaof restore-asking save shutdown slaveof slowlog swapdb sync`,
  'server',
);
const HAS_SUBCOMMANDS = new Set(CONTAINERS.split(' ').map((name) => COMMANDS.get(name)));

/** Letter case makes no difference to it. */
function hash(bytes: Buffer, from: number, to: number): number {
  let value = 0;
  for (let at = from; at < to; at++) value = (value * 31 + ((bytes[at] as number) | 32)) & 0xffffff;
  return value;
}

const BY_HASH = new Map([...COMMANDS].map(([name, command]) => [hash(Buffer.from(name), 0, name.length), command]));
const MAX_NAME_BYTES = 32;

/** On the hot path, so it makes no string for an ordinary command. */
export function commandOf(request: Request): Command | undefined {
  const { bytes, start, bounds } = request;
  const from = start + (bounds[0] as number);
  const length = start + (bounds[1] as number) - from;
  const command = length > MAX_NAME_BYTES ? undefined : BY_HASH.get(hash(bytes, from, from + length));
  if (command?.name.length !== length) return undefined;
  for (let at = 0; at < length; at++) {
    const given = bytes[from + at] as number;
    if ((given >= 65 && given <= 90 ? given | 32 : given) !== command.name.charCodeAt(at)) return undefined;
    if (given === 124) return undefined;
  }
  if (command.need !== 'server' || !HAS_SUBCOMMANDS.has(command)) return command;
  return COMMANDS.get(`${command.name}|${request.keyword(1)}`) ?? command;
}

export function writeCommands(): Command[] {
  return [...COMMANDS.values()].filter(({ need }) => need === 'write');
}

/** What a login's ACL is to allow, of those that its server has. */
export function commandsFor(login: 'read' | 'write' | 'owner'): string[] {
  const needs: Need[] = { read: ['read'], write: ['read', 'write'], owner: ['read', 'write', 'ddl'] }[login] as Need[];
  return [...COMMANDS.values()]
    .filter(({ need, kind }) => needs.includes(need) && kind !== 'answered')
    .map(({ name }) => name);
}
