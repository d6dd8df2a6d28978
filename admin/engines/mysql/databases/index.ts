import type { Databases, Size } from '../../../engine/databases.js';
import { quoteName } from '../quote.js';
import { queryServer, rows, withDatabase } from '../servers/connections.js';
import { drainClients, evictClients, fenceForGood, setFenced } from './fence.js';
import { allowTempObjects } from './grants.js';
import { create, drop, list } from './lifecycle.js';

const SIZES = `SCHEMA_NAME AS name, (SELECT CAST(COALESCE(SUM(DATA_LENGTH + INDEX_LENGTH), 0) AS UNSIGNED)
    FROM information_schema.TABLES WHERE TABLE_SCHEMA = SCHEMA_NAME) AS bytes
  FROM information_schema.SCHEMATA WHERE SCHEMA_NAME IN (?)`;
const WRITTEN_TABLES = `SELECT TABLE_NAME AS name FROM information_schema.TABLES
  WHERE TABLE_SCHEMA = DATABASE() AND UPDATE_TIME > NOW() - INTERVAL 2 MINUTE`;

export const databases: Databases = {
  create,
  drop,
  list,
  async measure(services, server, wanted, patienceMs = 0): Promise<Size[]> {
    const names = wanted.map(({ name }) => name);
    if (names.length === 0) return [];
    const text = `SELECT /*+ MAX_EXECUTION_TIME(${patienceMs}) */ ${SIZES}`;
    const found = await queryServer<{ name: string; bytes: number }>(services, server, text, [names]);
    const sizes = new Map(found.map(({ name, bytes }) => [name, bytes]));
    return names.map((name) => ({ name, bytes: sizes.get(name) ?? null, commits: null }));
  },

  // InnoDB frees the pages by itself. But `measure` reads its statistics, which follow only once a tenth of the rows change.
  sizesLag: true,
  reclaim: (services, database) =>
    withDatabase(services, database, 'superuser', async (connection) => {
      // A client may hold a table locked for as long as it likes.
      await connection.query('SET lock_wait_timeout = 1');
      for (const { name } of await rows<{ name: string }>(connection, WRITTEN_TABLES))
        await connection.query(`ANALYZE LOCAL TABLE ${quoteName(name)}`);
    }),

  allowTempObjects,
  // A dump has the database's collation, and users set nothing else.
  copySettings: async () => {},

  setFenced,
  drainClients,
  evictClients,
  fenceForGood,
};
