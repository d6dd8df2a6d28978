import { leftovers } from '../../engines/mysql/copies/rig.js';
import { connect, query, startMysql } from '../../engines/mysql/support.js';
import { mysqldsIn } from '../../support/scratch.js';
import { type ChaosEngine, CONNECT_MS, DEDICATED, QUERY_MS, shared } from '../engine.js';

async function startServer(region: string) {
  const server = await startMysql();
  return { ...server, region, processes: () => mysqldsIn(server.mysqld.folder) };
}

export const MYSQL: ChaosEngine = {
  database: 'MySQL',
  blueprint: 'tills',
  prefix: 'my-',
  scheme: 'mysql',
  portOf: (proxy) => proxy.mysqlPort,
  places: [shared('east'), shared('west'), DEDICATED],
  startServers: () => Promise.all(['east', 'west'].map(startServer)),
  processesIn: mysqldsIn,
  ledger: ['CREATE TABLE ledger (id bigint AUTO_INCREMENT, tenant text NOT NULL, n int NOT NULL, KEY (id))'],
  change: (n) => [`ALTER TABLE ledger ADD c${n} int`, ...(n % 3 ? [] : [`CREATE INDEX by_c${n} ON ledger (c${n})`])],
  async connect(url) {
    const client = await connect(url, { connectTimeout: CONNECT_MS });
    const insert = { sql: 'INSERT INTO ledger (tenant, n) VALUES (?, ?)', timeout: QUERY_MS };
    return {
      insert: (values, prepared) => (prepared ? client.execute(insert, values) : client.query(insert, values)),
      begin: () => client.query({ sql: 'BEGIN', timeout: QUERY_MS }),
      commit: () => client.query({ sql: 'COMMIT', timeout: QUERY_MS }).then(() => true),
      destroy: () => client.destroy(),
    };
  },
  readRows: (url) => query(url, 'SELECT id, tenant, n FROM ledger'),
  leftovers,
};
