/**
 * Point-in-time recovery. The archive is replayed in a scratch cluster, and the databases are copied from there to the
 * tenant's server. That server's WAL stays one line, so a tenant can recover again, to before or after a recovery.
 */
import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Restore } from '../../shared/catalog/tables/backups.js';
import { PermanentFailure } from '../jobs/job.js';
import { databaseOfRoute, findDatabase } from '../servers/store.js';
import type { Services } from '../services.js';
import type { Swap } from '../tenants/switch.js';
import { type Plan, restoreBeside } from './replacement.js';
import { replayTo } from './replay.js';
import { readCoverage, stretchesAt } from './window.js';

const UNDO_FOR = '24 hours';

export async function planRecovery(services: Services, { id, tenant_id, target }: Restore): Promise<Plan> {
  const { catalog } = services;
  const stretches = target && stretchesAt(await readCoverage(catalog, tenant_id), new Date(target));
  if (!stretches) throw new PermanentFailure('The archive no longer covers that time.');
  const swaps: Swap[] = [];
  for (const archiveId of new Set(stretches.map((stretch) => stretch.archive_id))) {
    await replayTo(services, { name: id, archiveId, target }, async (past) => {
      for (const stretch of stretches.filter(({ archive_id }) => archive_id === archiveId)) {
        const from = await databaseOfRoute(catalog, stretch.route_id);
        swaps.push({
          routeId: stretch.route_id,
          from,
          to: await restoreBeside(services, from, () => past.dump(stretch)),
        });
      }
    });
  }
  return { swaps, commit: (transaction) => keepForUndo(transaction, swaps) };
}

export async function planUndo({ catalog }: Services, { tenant_id }: Restore): Promise<Plan> {
  const routes = await catalog
    .selectFrom('routes')
    .leftJoin('recovery_undos as undo', 'undo.route_id', 'routes.id')
    .select(['routes.id', 'undo.database_id'])
    .where('owner_id', '=', tenant_id)
    .execute();
  const swaps: Swap[] = [];
  for (const { id: routeId, database_id } of routes) {
    const to = database_id && (await findDatabase(catalog, database_id));
    if (!to) throw new PermanentFailure('The databases from before the recovery have expired.');
    swaps.push({ routeId, from: await databaseOfRoute(catalog, routeId), to });
  }
  return { swaps };
}

async function keepForUndo(transaction: Catalog, swaps: Swap[]): Promise<void> {
  const expires_at = sql<Date>`now() + ${UNDO_FOR}::interval`;
  for (const { routeId, from } of swaps) {
    await transaction
      .insertInto('recovery_undos')
      .values({ route_id: routeId, database_id: from.id, expires_at })
      .execute();
    await transaction.updateTable('databases').set({ drop_after: expires_at }).where('id', '=', from.id).execute();
  }
}
