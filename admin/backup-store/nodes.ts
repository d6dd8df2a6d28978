/** Which data directories are within reach. Work on the files in one is a job for the node that has it. */
import { type RawBuilder, sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { ApiError } from '../../shared/errors.js';
import type { Sweep } from '../jobs/job.js';
import type { Services } from '../services.js';

const AWAY_AFTER = '20 seconds';

export const reportPresence: Sweep = {
  name: 'backups.report-presence',
  everyMs: 5_000,
  async run({ catalog, homeId }: Services): Promise<void> {
    await catalog
      .insertInto('backup_nodes')
      .values({ home_id: homeId })
      .onConflict((conflict) => conflict.column('home_id').doUpdateSet({ seen_at: sql`now()` }))
      .execute();
  },
};

/** Whether a column names a node that has not been seen for that interval. */
export function isAway(column: string, interval: string): RawBuilder<boolean> {
  return sql`(${sql.ref(column)} IS NOT NULL AND NOT EXISTS (SELECT FROM backup_nodes node
    WHERE node.home_id = ${sql.ref(column)} AND node.seen_at > now() - ${interval}::interval))`;
}

/** The node that can read all these places, or null if any can. Throws rather than start what would only wait. */
export async function requireHome(
  transaction: Catalog,
  ownHomeId: string,
  places: { home_id: string | null }[],
): Promise<string | null> {
  const [home, another] = new Set(places.flatMap(({ home_id }) => home_id ?? []));
  if (another) {
    throw new ApiError(
      'conflict',
      "The files are in two nodes' data directories; the operator must set a shared backup store.",
    );
  }
  if (!home || home === ownHomeId) return home ?? null;
  const { rows } =
    await sql`SELECT FROM (SELECT ${home}::text AS id) home WHERE ${isAway('home.id', AWAY_AFTER)}`.execute(
      transaction,
    );
  if (rows.length === 0) return home;
  throw new ApiError(
    'unavailable',
    'The node whose data directory holds these files is down; try again when it is back.',
  );
}
