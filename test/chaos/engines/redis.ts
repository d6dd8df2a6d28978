import { call, connect, leftovers, library, startRedis } from '../../engines/redis/support.js';
import { keepersIn, valkeysIn } from '../../support/scratch.js';
import { type ChaosEngine, CONNECT_MS, DEDICATED, QUERY_MS, shared } from '../engine.js';

const INSERT = `redis.call('RPUSH', 'ledger', cjson.encode({ id = redis.call('INCR', 'id'), tenant = args[1], n = tonumber(args[2]) }))`;
const load = (code: string) => `FUNCTION LOAD ${JSON.stringify(code)}`;

async function startServer(region: string) {
  const server = await startRedis();
  return { ...server, region, processes: () => valkeysIn(server.folder) };
}

export const REDIS: ChaosEngine = {
  database: 'Redis',
  blueprint: 'queues',
  prefix: 'rd-',
  scheme: 'rediss',
  portOf: (proxy) => Number(proxy.env.TENANTRY_REDIS_PORT),
  // A registered server holds one database, so those are in a region with a local server, which takes the rest.
  places: [shared('local'), DEDICATED],
  startServers: () => Promise.all(['local', 'local'].map(startServer)),
  processesIn: keepersIn,
  ledger: [load(library('insert', INSERT))],
  change: (n) => [load(library(`change${n}`))],
  async connect(url) {
    const client = await connect(url, { connectTimeout: CONNECT_MS, commandTimeout: QUERY_MS });
    return {
      insert: (values, prepared) =>
        prepared
          ? client.fcall('insert', 0, ...values)
          : client.eval(`local args = ARGV return ${INSERT}`, 0, ...values),
      begin: () => client.call('MULTI'),
      async commit() {
        const [reply] = (await client.call('EXEC')) as unknown[];
        if (reply instanceof Error) throw reply;
        return true;
      },
      destroy: () => client.disconnect(),
    };
  },
  readRows: async (url) => (await call(url, 'LRANGE', 'ledger', 0, -1)).map((row: string) => JSON.parse(row)),
  leftovers,
};
