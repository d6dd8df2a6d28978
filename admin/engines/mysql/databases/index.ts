import type { Databases, Size } from '../../../engine/databases.js';
import { quoteName } from '../quote.js';
import { queryServer } from '../servers/connections.js';
import { drainClients, evictClients, fenceForGood, setFenced } from './fence.js';
import { allowTempObjects } from './grants.js';
import { create, drop, list } from './lifecycle.js';

const SIZES = `SCHEMA_NAME AS name, (SELECT CAST(COALESCE(SUM(DATA_LENGTH + INDEX_LENGTH), 0) AS UNSIGNED)
    FROM information_schema.TABLES WHERE TABLE_SCHEMA = SCHEMA_NAME) AS bytes
  FROM information_schema.SCHEMATA WHERE SCHEMA_NAME IN (?)`;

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

  // InnoDB frees the pages by itself, but `measure` reads its statistics.
  async reclaim(services, { server, name }): Promise<void> {
    const tables = `SELECT TABLE_NAME AS name FROM information_schema.TABLES
      WHERE TABLE_SCHEMA = ? AND UPDATE_TIME > NOW() - INTERVAL 2 MINUTE`;
    for (const table of await queryServer<{ name: string }>(services, server, tables, [name]))
      await queryServer(services, server, `ANALYZE LOCAL TABLE ${quoteName(name)}.${quoteName(table.name)}`);
  },

  allowTempObjects,
  // A dump has the database's collation, and users set nothing else.
  copySettings: async () => {},

  setFenced,
  drainClients,
  evictClients,
  fenceForGood,
};
