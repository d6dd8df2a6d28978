/**
 * pg_dump takes its snapshot, then gathers its locks one by one, and has them all before it writes a byte. Two things
 * can go wrong meanwhile. A table that is truncated or rewritten looks empty to the snapshot. And a client that locks
 * two relations exclusively can deadlock with the dump, and be the one that the server fails.
 */

import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import type { Services } from '../../../services.js';
import { withDatabase } from '../servers/connections.js';

/** Well under the server's `deadlock_timeout`, which is a second. */
const LOOK_EVERY_MS = 200;
/** After that the dump goes ahead, so that a database which is never at rest still gets a backup. */
const MOST_RESTARTS = 5;

const TABLE_FILES = `SELECT md5(array_agg(relfilenode ORDER BY oid)::text) AS files
  FROM pg_class WHERE relkind = 'r' AND relpersistence <> 't'`;

/** Someone waits for the dump, while an exclusive lock is held that the dump may come to wait for. */
const DEADLOCK_NEAR = `
  SELECT FROM pg_stat_activity dump JOIN pg_stat_activity waiter USING (datid)
  WHERE dump.datname = current_database() AND dump.application_name = $1
    AND dump.pid = ANY(pg_blocking_pids(waiter.pid))
    AND EXISTS (SELECT FROM pg_locks
      WHERE database = datid AND locktype = 'relation' AND mode = 'AccessExclusiveLock' AND granted)`;

/** The output of `dump`, which is stopped and started again if either happens. */
export async function* withCleanStart(
  services: Services,
  database: PlacedDatabase,
  dump: (services: Services) => AsyncGenerator<Buffer>,
): AsyncGenerator<Buffer> {
  for (let restarts = 0; restarts < MOST_RESTARTS; restarts++) {
    const attempt = new AbortController();
    const output = dump({ ...services, signal: AbortSignal.any([services.signal, attempt.signal]) });
    try {
      const start = await withDatabase(services, database, 'superuser', (client) =>
        watchStart(services, client, output),
      );
      if (!start) continue;
      if (!start.done) yield start.value;
      return yield* output;
    } finally {
      attempt.abort();
      await output.return(undefined);
    }
  }
  yield* dump(services);
}

/** Resolves to the dump's first bytes, or to nothing if it must start again. */
async function watchStart(
  { applicationName }: Services,
  client: pg.Client,
  output: AsyncGenerator<Buffer>,
): Promise<IteratorResult<Buffer> | undefined> {
  const tableFiles = async (): Promise<string | null> => (await client.query(TABLE_FILES)).rows[0].files;
  const before = await tableFiles();
  const first = output.next();
  for (;;) {
    const start = await Promise.race([first, sleep(LOOK_EVERY_MS)]);
    if (start) return (await tableFiles()) === before ? start : undefined;
    if ((await client.query(DEADLOCK_NEAR, [applicationName])).rowCount) return undefined;
  }
}
