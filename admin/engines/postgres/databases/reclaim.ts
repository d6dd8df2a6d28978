import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { nodeState, type Services } from '../../../services.js';
import { withDatabase } from '../servers/connections.js';

/** A table is locked while it is rewritten, so that must be worth it. */
const LEAST_SHARE_DELETED = 0.05;

/** A transaction that is still open may see the deleted rows, and so would keep them. */
const DELETIONS = `
  SELECT relid::regclass::text AS name, n_tup_del + n_tup_upd AS deleted, n_live_tup AS live
  FROM pg_stat_user_tables JOIN pg_class ON oid = relid
  WHERE relkind = 'r' AND relpersistence <> 't' AND pg_has_role(relowner, 'USAGE')
    AND NOT EXISTS (SELECT FROM pg_stat_activity other
      WHERE datname = current_database() AND pid <> pg_backend_pid() AND age(backend_xmin) > age(
        (SELECT backend_xmin FROM pg_stat_activity WHERE pid = pg_backend_pid())))`;

/** Each table's count of deleted and replaced rows when this node last rewrote it. */
const rewritten = nodeState(() => new Map<string, number>());

export function reclaim(services: Services, database: PlacedDatabase): Promise<void> {
  return withDatabase(services, database, 'owner', async (client) => {
    await client.query(`SET lock_timeout = ${services.config.deployLockTimeoutMs}`);
    const { rows } = await client.query<{ name: string; deleted: number; live: number }>(DELETIONS);
    for (const { name, deleted, live } of rows) {
      const key = `${database.id} ${name}`;
      // The count starts again after a crash.
      const since = Math.abs(deleted - (rewritten(services).get(key) ?? 0));
      if (since <= LEAST_SHARE_DELETED * (live + since)) continue;
      await client.query(`VACUUM FULL ${name}`);
      rewritten(services).set(key, deleted);
    }
  });
}
