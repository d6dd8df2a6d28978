import { sql } from 'kysely';
import pTimeout from 'p-timeout';
import { nodeState, type Services } from '../services.js';

const PATIENCE_MS = 3_000;
/** As many as a large API call takes. A small query's own locks need no place in the lock table. */
const LOCKS = 64;

const CATALOG_WORKS = sql<{ works: boolean }>`
  SELECT (SELECT count(pg_advisory_xact_lock_shared(hashtext('tenantry ready'), n)) FROM generate_series(1, ${LOCKS}::int) n) > 0
    AND (SELECT count(*) FROM pg_stat_activity WHERE backend_type = 'client backend') < current_setting('max_connections')::int
    AND NOT current_setting('transaction_read_only')::bool AS works
  FROM installation`;

/** The probe under way, so that a catalog that hangs collects no queue of them. */
const probes = nodeState((): { running?: Promise<boolean> } => ({}));

/** Whether the catalog has what an API call needs of it: connections, locks, and the right to write. */
export function isReady(services: Services): Promise<boolean> {
  const state = probes(services);
  state.running ??= probe(services).finally(() => {
    state.running = undefined;
  });
  return pTimeout(state.running, { milliseconds: PATIENCE_MS, fallback: () => false });
}

async function probe({ catalog, changes }: Services): Promise<boolean> {
  await changes.caughtUp();
  if (!changes.connected) return false;
  const answer = await CATALOG_WORKS.execute(catalog).catch(() => undefined);
  return answer?.rows[0]?.works === true;
}
