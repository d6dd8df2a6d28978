/** Holds tenants' and workspaces' databases to `max_storage_mb`, by the sizes that the survey of servers records. */

import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { audit } from '../audit/record.js';
import { engineOf } from '../engine.js';
import { enqueue, type Job, type Sweep } from '../jobs/job.js';
import { findDatabase } from '../servers/store.js';

const RECLAIM_EVERY_MS = 5_000;
/** Of the databases that are within their caps, so that a large fleet's take turns and leave room for other jobs. */
const REFRESHED_A_ROUND = 20;
/** As the partial index on routes spells it. */
const cap = sql`coalesce((settings ->> 'max_storage_mb')::int, 0)`;

interface Change {
  project_id: string;
  tenant_id: string | null;
  database: string;
  over_quota: boolean;
  size_bytes: number;
  max_storage_mb: number;
}

/** A blueprint's cap binds each database, and a tenant's own binds all of its databases together. */
export async function applyQuotas(transaction: Catalog, ownerId?: string): Promise<void> {
  const { rows } = await sql<Change>`
    WITH used AS (
      SELECT routes.id, CASE WHEN own_settings ? 'max_storage_mb'
        THEN (sum(size_bytes) OVER (PARTITION BY routes.owner_id))::bigint ELSE size_bytes END AS size_bytes
      FROM routes JOIN databases ON databases.id = database_id LEFT JOIN tenants ON tenants.id = routes.owner_id
      WHERE routes.kind <> 'branch' AND (over_quota OR ${cap} > 0) AND coalesce(routes.owner_id = ${ownerId ?? null}, true)),
    wrong AS (
      SELECT id, size_bytes FROM routes JOIN used USING (id)
      WHERE over_quota <> (${cap} > 0 AND size_bytes > ${cap} * 2 ^ 20)
      FOR NO KEY UPDATE OF routes SKIP LOCKED)
    UPDATE routes SET over_quota = NOT over_quota FROM wrong WHERE routes.id = wrong.id
    RETURNING project_id, (SELECT name FROM tenants WHERE id = owner_id) AS tenant_id, name AS database, over_quota,
      size_bytes, ${cap} AS max_storage_mb`.execute(transaction);
  for (const { project_id: projectId, over_quota, ...details } of rows) {
    if (!details.tenant_id) continue;
    await audit(transaction, { projectId }, over_quota ? 'tenant.over_quota' : 'tenant.within_quota', details);
  }
}

/** Deleted rows keep their room until a table is rewritten, and a tenant may not do that itself. */
export const reclaiming: Job<{ databaseId: string }> = {
  name: 'tenants.reclaim',
  tries: 1,
  async run(services, { databaseId }): Promise<void> {
    const database = await findDatabase(services.catalog, databaseId);
    if (!database) return;
    await engineOf(database.server).databases.reclaim?.(services, database);
    const stale = sql<Date>`now() - interval '1 hour'`;
    await services.catalog.updateTable('databases').set({ measured_at: stale }).where('id', '=', databaseId).execute();
  },
};

export const findReclaimable: Sweep = {
  name: 'tenants.find-reclaimable',
  everyMs: RECLAIM_EVERY_MS,
  async run({ catalog }): Promise<void> {
    const { rows } = await sql<{ id: string; home_id: string | null; engine: string; over_quota: boolean }>`
      SELECT databases.id, home_id, servers.engine, over_quota FROM routes JOIN databases ON databases.id = database_id
      JOIN servers ON servers.id = server_id JOIN tenants ON tenants.id = routes.owner_id
      WHERE (over_quota OR ${cap} > 0) AND reachable AND tenants.status = 'ready' AND EXISTS (SELECT FROM query_counters
        WHERE tenant_id = tenants.id AND last_query_at > now() - interval '1 minute')
      ORDER BY random()`.execute(catalog);
    const lagging = rows.filter((row) => !row.over_quota && engineOf(row).databases.sizesLag);
    for (const { id, home_id } of [...rows.filter((row) => row.over_quota), ...lagging.slice(0, REFRESHED_A_ROUND)])
      await enqueue(catalog, reclaiming, { databaseId: id }, { key: id, homeId: home_id });
  },
};
