/** Which automatic backups are due. */

import { type RawBuilder, sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import { AT_REST } from '../../../shared/catalog/tables/core.js';
import type { Sweep } from '../../jobs/job.js';
import { startQueued } from './queue.js';

const CATALOG_EVERY = '1 hour';
/** Sooner after a change, since `tenantry restore` brings back only the tenants and keys that the catalog's backup has. */
const CHANGED_CATALOG_EVERY = '10 minutes';
/** Until its first backup, a database would be lost with its server. */
const FIRST_AFTER = '10 minutes';
const RETRY_AFTER = '10 minutes';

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
    WHERE owner.created_at < now() - ${FIRST_AFTER}::interval AND NOT EXISTS (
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
