import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { nodeState, type Services } from '../../../services.js';
import { withDatabase } from '../servers/connections.js';

/** A table is locked while it is rewritten, so for a large one that must be worth it. */
const LEAST_SHARE_GONE = 0.05;
const LARGE_BYTES = 64 * 2 ** 20;
const LARGE_OBJECTS = 'pg_largeobject';

/**
 * A table's long values are counted apart, in chunks, since a few rows may hold most of its bytes. Inserts that were
 * rolled back take room too. A transaction that is still open may see the deleted rows, and so would keep them.
 */
const TABLES = `
  SELECT pg_class.oid::regclass::text AS name, pg_total_relation_size(pg_class.oid) AS bytes,
    json_agg(json_build_object(
      'gone', greatest(n_tup_del, n_tup_ins - n_live_tup) + n_tup_upd, 'live', n_live_tup) ORDER BY relid = reltoastrelid) AS parts
  FROM pg_class JOIN pg_stat_all_tables ON relid = ANY (ARRAY[pg_class.oid, reltoastrelid])
  WHERE relkind = 'r' AND relpersistence <> 't'
    AND (pg_has_role(relowner, 'USAGE') OR pg_class.oid = '${LARGE_OBJECTS}'::regclass)
    AND NOT EXISTS (SELECT FROM pg_stat_activity other
      WHERE datname = current_database() AND pid <> pg_backend_pid() AND age(backend_xmin) > age(
        (SELECT backend_xmin FROM pg_stat_activity WHERE pid = pg_backend_pid())))
  GROUP BY pg_class.oid`;

interface Table {
  name: string;
  bytes: number;
  parts: { gone: number; live: number }[];
}

/** Each table as it was when this node last rewrote it. */
const rewritten = nodeState(() => new Map<string, Table>());

export async function reclaim(services: Services, database: PlacedDatabase): Promise<void> {
  const run = (identity: 'owner' | 'superuser', text: string): Promise<Table[]> =>
    withDatabase(services, database, identity, async (client) => {
      // Asking for a table's size takes a lock too.
      await client.query(`SET lock_timeout = ${services.config.deployLockTimeoutMs}`);
      return (await client.query<Table>(text)).rows;
    });
  for (const table of await run('owner', TABLES)) {
    const key = `${database.id} ${table.name}`;
    if (!isWorthRewriting(table, rewritten(services).get(key))) continue;
    await run(table.name === LARGE_OBJECTS ? 'superuser' : 'owner', `VACUUM FULL ${table.name}`);
    rewritten(services).set(key, table);
  }
}

function isWorthRewriting({ bytes, parts }: Table, before: Table | undefined): boolean {
  return parts.some(({ gone, live }, at) => {
    // The counts start again after a crash.
    const since = Math.abs(gone - (before?.parts[at]?.gone ?? 0));
    return since > (bytes < LARGE_BYTES ? 0 : LEAST_SHARE_GONE * (live + since));
  });
}
