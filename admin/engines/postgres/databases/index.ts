import type { Databases, Size } from '../../../engine/databases.js';
import { queryServer, withServer } from '../servers/connections.js';
import { canCloneNow } from './clone.js';
import { drainClients, evictClients, fenceForGood, setFenced } from './fence.js';
import { create, drop } from './lifecycle.js';
import { allowTempSql } from './privileges.js';
import { copySettings } from './settings.js';

/** Sizing a database walks its files, so one that was measured before is passed by unless it is in use or changed. */
const MEASURE = `
  SELECT name, pg_database_size(datid) AS bytes, xact_commit AS commits
  FROM jsonb_to_recordset($1) AS known (name name, commits bigint) LEFT JOIN pg_stat_database ON datname = name
  WHERE known.commits IS NULL OR numbackends > 0 OR xact_commit <> known.commits`;

export const databases: Databases = {
  create,
  drop,
  async list(services, server): Promise<string[]> {
    const ours = "SELECT datname AS name FROM pg_database WHERE datname ~ '^td_[0-9a-f]{16}$'";
    return (await queryServer<{ name: string }>(services, server, ours)).map(({ name }) => name);
  },
  async measure(services, server, known, patienceMs): Promise<Size[]> {
    const question = { text: MEASURE, values: [JSON.stringify(known)], query_timeout: patienceMs };
    return (await withServer(services, server, (client) => client.query<Size>(question))).rows;
  },
  async allowTempObjects(services, database, allowed): Promise<void> {
    await queryServer(services, database.server, allowTempSql(database, allowed));
  },
  copySettings,
  canCloneNow,
  setFenced,
  drainClients,
  evictClients,
  fenceForGood,
};
