import { setTimeout as sleep } from 'node:timers/promises';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import type { Services } from '../../../services.js';
import { queryServer } from '../servers/connections.js';

/** New connections to the source wait while it is cloned, so a larger one is dumped even when idle. */
const LARGEST_CLONE_BYTES = 1024 ** 3;
/** A source counts as idle after this long without a statement. */
const QUIET_MS = 100;
const VACATE_POLLS = 20;

interface Usage {
  connections: number;
  quietMs: number;
  bytes: number;
}

/** CREATE DATABASE … TEMPLATE needs a source with no connections. No client notices that idle ones are closed. */
export async function canCloneNow(
  services: Services,
  source: PlacedDatabase,
  closeIdleBackends: () => Promise<unknown>,
): Promise<boolean> {
  const look = async (): Promise<Usage> => {
    const [state] = await queryServer<Usage>(
      services,
      source.server,
      `SELECT count(*) AS connections, pg_database_size($1) AS bytes, coalesce(min(
         CASE state WHEN 'idle' THEN extract(epoch FROM clock_timestamp() - state_change) * 1000 ELSE 0 END
       ), $2)::float8 AS "quietMs"
       FROM pg_stat_activity WHERE datname = $1 AND backend_type <> 'autovacuum worker'`,
      [source.name, QUIET_MS],
    );
    if (!state) throw new Error('An aggregate returned no row.');
    return state;
  };
  let state = await look();
  if (state.bytes > LARGEST_CLONE_BYTES) return false;
  if (state.quietMs < QUIET_MS) {
    await sleep(QUIET_MS - state.quietMs + 2);
    state = await look();
    if (state.quietMs < QUIET_MS) return false;
  }
  if (state.connections === 0) return true;
  await closeIdleBackends();
  for (let polls = 0; polls < VACATE_POLLS; polls++) {
    await sleep(5);
    if ((await look()).connections === 0) return true;
  }
  return false;
}
