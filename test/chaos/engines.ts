/** What the run does differently for each engine. */
import * as mysql from '../engines/mysql/support.js';
import * as postgres from '../support/postgres.js';

const CONNECT_MS = 20_000;
const QUERY_MS = 40_000;

export interface Writer {
  /** `prepared` asks for a statement that the server keeps. */
  insert(values: unknown[], prepared: boolean): Promise<unknown>;
  begin(): Promise<unknown>;
  /** Resolves to whether it did. */
  commit(): Promise<boolean>;
  destroy(): void;
}

export type ChaosEngine = typeof POSTGRES;

const shared = (region: string) => ({ isolation_level: 1, region });
const DEDICATED = { isolation_level: 2, region: 'local' };

export const POSTGRES = {
  database: 'PostgreSQL',
  blueprint: 'books',
  /** Begins its tenants' ids. */
  prefix: '',
  /** No constraint stops a row from being there twice: that is for the checker to find. */
  ledger: 'CREATE TABLE ledger (id bigserial, tenant text NOT NULL, n int NOT NULL)',
  index: (column: string) => `CREATE INDEX CONCURRENTLY ON ledger (${column})`,
  places: [shared('local'), shared('east'), shared('west'), DEDICATED],
  query: (url: string, text: string): Promise<any[]> => postgres.query(url, text),
  async connect(url: string): Promise<Writer> {
    const client = await postgres.connect(url, { connectionTimeoutMillis: CONNECT_MS, query_timeout: QUERY_MS });
    const text = 'INSERT INTO ledger (tenant, n) VALUES ($1, $2)';
    return {
      insert: (values, prepared) => client.query({ text, values, name: prepared ? 'add' : undefined }),
      begin: () => client.query('BEGIN'),
      commit: async () => (await client.query('COMMIT')).command !== 'ROLLBACK',
      destroy: () => client.connection.stream.destroy(),
    };
  },
};

export const MYSQL: ChaosEngine = {
  database: 'MySQL',
  blueprint: 'tills',
  prefix: 'my-',
  ledger: 'CREATE TABLE ledger (id bigint AUTO_INCREMENT, tenant text NOT NULL, n int NOT NULL, KEY (id))',
  index: (column) => `CREATE INDEX by_${column} ON ledger (${column})`,
  places: [shared('east'), shared('west'), DEDICATED],
  query: mysql.query,
  async connect(url) {
    const client = await mysql.connect(url, { connectTimeout: CONNECT_MS });
    const insert = { sql: 'INSERT INTO ledger (tenant, n) VALUES (?, ?)', timeout: QUERY_MS };
    return {
      insert: (values: any[], prepared) => (prepared ? client.execute(insert, values) : client.query(insert, values)),
      begin: () => client.query({ sql: 'BEGIN', timeout: QUERY_MS }),
      commit: () => client.query({ sql: 'COMMIT', timeout: QUERY_MS }).then(() => true),
      destroy: () => client.destroy(),
    };
  },
};
