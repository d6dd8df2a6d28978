/** Which backups are due to be verified, and whose turn it is. */

import { type RawBuilder, sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import { AT_REST } from '../../../shared/catalog/tables/core.js';
import { isAway } from '../../backup-store/nodes.js';
import { FAILING } from '../../backup-store/verifications.js';
import { enqueue, type Sweep } from '../../jobs/job.js';
import { verifyJob } from './job.js';

const AT_ONCE = 2;
const QUEUED_A_ROUND = 20;
const RETRY_AFTER = '6 hours';
const HOME_PATIENCE = '2 minutes';

/** The databases that are not being changed, on servers that answer. */
const QUIET_ROUTES = sql`(
  SELECT routes.id, routes.owner_id FROM routes
  JOIN databases ON databases.id = database_id JOIN servers ON servers.id = server_id
  LEFT JOIN tenants ON tenants.id = routes.owner_id
  WHERE reachable AND (tenants.id IS NULL OR tenants.status = ANY(${AT_REST})))`;

/** The newest dump of the route `route`. */
const NEWEST = sql`LATERAL (
  SELECT backups.id AS backup_id, file->>'key' AS key, (file->>'version')::int AS version, created_at
  FROM backups, jsonb_array_elements(files) file
  WHERE owner_id = route.owner_id AND status = 'completed' AND file->>'route_id' = route.id::text
    AND NOT ${isAway('backups.home_id', HOME_PATIENCE)}
  ORDER BY created_at DESC LIMIT 1) newest`;

export const scheduleVerifications: Sweep = {
  name: 'backups.schedule-verifications',
  everyMs: 5_000,
  async run({ catalog, config }): Promise<void> {
    if (config.verifyEveryDays === 0) return;
    await queue(catalog, firstOfVersion());
    await queue(catalog, afterFailure());
    const waiting = catalog.selectFrom('backup_verifications').select('id').where('status', '=', 'queued');
    if (!(await waiting.where('manual', '=', false).where('queued_at', '<=', sql<Date>`now()`).executeTakeFirst()))
      await queue(catalog, overdue(config.verifyEveryDays));
  },
};

export const startWaitingVerifications: Sweep = {
  name: 'backups.start-verifications',
  everyMs: 1_000,
  run: ({ catalog }) => startVerifications(catalog),
};

function overdue(everyDays: number): RawBuilder<unknown> {
  return sql`SELECT backup_id, route.id, key, version FROM ${QUIET_ROUTES} route, ${NEWEST}
    WHERE NOT EXISTS (SELECT FROM backup_verifications WHERE route_id = route.id
      AND (status <> 'finished' OR finished_at > now() - make_interval(days => ${everyDays})))
    LIMIT ${QUEUED_A_ROUND}`;
}

/** The next backup is tried at once, so that the failure is cleared or confirmed; the same one only later. */
function afterFailure(): RawBuilder<unknown> {
  return sql`SELECT newest.backup_id, route.id, newest.key, newest.version
    FROM ${FAILING} failing JOIN ${QUIET_ROUTES} route ON route.id = route_id, ${NEWEST}
    WHERE newest.created_at > failing.queued_at OR failing.finished_at < now() - ${RETRY_AFTER}::interval`;
}

/** For each version that tenants are at, the first backup that holds it. */
function firstOfVersion(): RawBuilder<unknown> {
  return sql`WITH untried AS MATERIALIZED (
      SELECT workspace_id, version FROM tenant_databases EXCEPT
      SELECT workspace_id, tried.version FROM backup_verifications tried JOIN tenant_databases USING (route_id))
    SELECT DISTINCT ON (workspace_id, used.version) backup_id, route.id, key, used.version
    FROM untried JOIN tenant_databases used USING (workspace_id, version)
    JOIN ${QUIET_ROUTES} route ON route.id = route_id, ${NEWEST}
    WHERE newest.version = used.version ORDER BY workspace_id, used.version, created_at`;
}

/** Two nodes must not each choose a tenant for one version. */
function queue(catalog: Catalog, dumps: RawBuilder<unknown>): Promise<void> {
  return catalog.transaction().execute(async (transaction) => {
    await sql`SELECT pg_advisory_xact_lock(hashtext('queue verifications'))`.execute(transaction);
    await sql`
      INSERT INTO backup_verifications AS old (backup_id, route_id, key, version, status, manual)
      SELECT *, 'queued', false FROM (${dumps}) due
      ON CONFLICT (backup_id, route_id) DO UPDATE SET status = 'queued', manual = false, queued_at = now()
      WHERE old.status = 'finished'`.execute(transaction);
  });
}

/**
 * Starts the next one, if there is room. Those that were asked for go first, one to a project. The others go one at a
 * time, and each is followed by a rest as long as it took.
 */
export function startVerifications(catalog: Catalog): Promise<void> {
  return catalog.transaction().execute(async (transaction) => {
    await sql`SELECT pg_advisory_xact_lock(hashtext('start verifications'))`.execute(transaction);
    const away = isAway('backups.home_id', HOME_PATIENCE);
    const { rows } = await sql<{ id: string; home_id: string | null }>`
      WITH unfinished AS (
        SELECT turn.id, turn.status, manual, queued_at, project_id, home_id FROM backup_verifications turn
        JOIN backups ON backups.id = backup_id JOIN routes ON routes.id = route_id
        WHERE turn.status <> 'finished' AND NOT ${away}),
      running AS (SELECT * FROM unfinished WHERE status = 'running'),
      resting AS (
        SELECT finished_at + (finished_at - started_at) AS until FROM backup_verifications
        WHERE status = 'finished' AND NOT manual ORDER BY finished_at DESC LIMIT 1),
      next AS (
        SELECT id, home_id FROM unfinished waiting
        WHERE status = 'queued' AND queued_at <= clock_timestamp()
          AND (SELECT count(*) FROM running) < ${AT_ONCE} AND CASE
          WHEN manual THEN NOT EXISTS (SELECT FROM running WHERE manual AND project_id = waiting.project_id)
          ELSE NOT EXISTS (SELECT FROM running) AND NOT EXISTS (SELECT FROM resting WHERE until > now()) END
        ORDER BY manual DESC, project_id = (
          SELECT project_id FROM backup_verifications JOIN routes ON routes.id = route_id
          WHERE finished_at IS NOT NULL ORDER BY finished_at DESC LIMIT 1), queued_at LIMIT 1)
      UPDATE backup_verifications SET status = 'running', started_at = now() FROM next
      WHERE backup_verifications.id = next.id RETURNING next.id, home_id`.execute(transaction);
    for (const { id, home_id } of rows) {
      await enqueue(transaction, verifyJob, { verificationId: id }, { key: id, homeId: home_id });
    }
  });
}
