/** What is due: automatic backups, and rounds of archiving. */
import { type RawBuilder, sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import { isAway } from '../../backup-store/nodes.js';
import { archiveJob } from '../../engines/postgres/recovery/archive.js';
import { enqueue, type Sweep } from '../../jobs/job.js';
import { AT_REST, startQueued } from './queue.js';

const CATALOG_EVERY = '1 hour';
/** Sooner after a change, since `tenantry restore` brings back only the tenants and keys that the catalog's backup has. */
const CHANGED_CATALOG_EVERY = '10 minutes';
const RETRY_AFTER = '10 minutes';
const FAILING_ARCHIVE_SECONDS = 5;
/** A node that restarts keeps its archives; after this long another begins new ones. */
const ARCHIVE_HOME_PATIENCE = '10 minutes';

/** Everything that has backups, as `kind`, `owner_id` and `created_at`. */
export const OWNERS: RawBuilder<unknown> = sql`(
  SELECT kind, owner_id, min(routes.created_at) AS created_at FROM routes LEFT JOIN tenants ON tenants.id = owner_id
  WHERE kind <> 'tenant' OR status = ANY(${AT_REST})
  GROUP BY kind, owner_id HAVING bool_and(database_id IS NOT NULL)
  UNION ALL SELECT 'catalog', id, created_at FROM installation)`;

export const scheduleBackups: Sweep = {
  name: 'backups.schedule',
  everyMs: 5_000,
  async run({ catalog, config }): Promise<void> {
    if (config.backupEveryHours > 0) await queueDue(catalog, config.backupEveryHours);
    await startQueued(catalog);
  },
};

async function queueDue(catalog: Catalog, everyHours: number): Promise<void> {
  await sql`
    INSERT INTO backups (kind, owner_id, type, status)
    SELECT kind, owner_id, 'daily', 'queued'
    FROM ${OWNERS} owner, LATERAL (
      SELECT now() - CASE
        WHEN kind <> 'catalog' THEN make_interval(hours => ${everyHours})
        WHEN (SELECT created_at FROM audit_events ORDER BY id DESC LIMIT 1)
          > coalesce((SELECT max(created_at) FROM backups WHERE owner_id = owner.owner_id), '-infinity')
          THEN ${CHANGED_CATALOG_EVERY}::interval
        ELSE ${CATALOG_EVERY}::interval END AS since) period
    WHERE owner.created_at < since AND NOT EXISTS (
      SELECT FROM backups WHERE owner_id = owner.owner_id AND type IN ('daily', 'operator') AND created_at > since
        AND (status <> 'failed' OR created_at > now() - ${RETRY_AFTER}::interval))
    ON CONFLICT DO NOTHING`.execute(catalog);
}

/** Queues a backup of every database, and of the catalog. Resolves to the id of the catalog's, which comes last. */
export function queueEverything(catalog: Catalog): Promise<string> {
  return catalog.transaction().execute(async (transaction) => {
    const { rows } = await sql<{ id: string }>`
      WITH queued AS (
        INSERT INTO backups (kind, owner_id, type, status, created_at)
        SELECT kind, owner_id, 'operator', 'queued', date_trunc('milliseconds', now()) FROM ${OWNERS} owner
        ON CONFLICT (owner_id, type) WHERE status IN ('queued', 'running') AND type <> 'pre_deploy'
        DO UPDATE SET type = 'operator'
        RETURNING id, kind)
      SELECT id FROM queued WHERE kind = 'catalog'`.execute(transaction);
    return rows[0]?.id ?? '';
  });
}

export const scheduleArchiving: Sweep = {
  name: 'backups.schedule-archiving',
  everyMs: 1_000,
  async run({ catalog, config }): Promise<void> {
    const { rows } = await sql<{ id: string; home_id: string | null }>`
      SELECT servers.id,
        coalesce(servers.home_id, CASE WHEN NOT ${isAway('archive.home_id', ARCHIVE_HOME_PATIENCE)} THEN archive.home_id END) AS home_id
      FROM servers LEFT JOIN wal_archives archive ON server_id = servers.id AND ended_at IS NULL
      WHERE servers.tenant_id IS NOT NULL AND servers.status IN ('active', 'draining')
        AND (archive.id IS NOT NULL OR EXISTS (SELECT FROM route_history WHERE server_id = servers.id AND until IS NULL))
        AND (archive.id IS NULL OR checked_at < now() - make_interval(secs =>
          least(${config.walArchiveSeconds}::int, CASE WHEN error IS NOT NULL THEN ${FAILING_ARCHIVE_SECONDS}::int END)))`.execute(
      catalog,
    );
    for (const { id, home_id } of rows) {
      await enqueue(catalog, archiveJob, { serverId: id }, { key: id, homeId: home_id });
      const open = catalog.updateTable('wal_archives').where('server_id', '=', id).where('ended_at', 'is', null);
      await open.set({ checked_at: sql`now()` }).execute();
    }
  },
};
