/**
 * Point-in-time recovery. The archive is replayed in a scratch cluster, and the databases are copied from there to the
 * tenant's server. That server's WAL stays one line, so a tenant can recover again, to before or after a recovery.
 */
import { sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Restore } from '../../../shared/catalog/tables/backups.js';
import { UNDO_HOURS } from '../../backup-store/undo.js';
import { readCoverage, stretchesAt } from '../../backup-store/window.js';
import { replayTo } from '../../engines/postgres/recovery/replay.js';
import { PermanentFailure } from '../../jobs/job.js';
import { databaseOfRoute, findDatabase } from '../../servers/store.js';
import type { Services } from '../../services.js';
import type { Swap } from '../../tenants/switch.js';
import { type Plan, restoreBeside } from './replacement.js';

export async function planRecovery(services: Services, { id, tenant_id, route_id, target }: Restore): Promise<Plan> {
  const { catalog } = services;
  const stretches = target && stretchesAt(await readCoverage(catalog, tenant_id, route_id), new Date(target));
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
  return { swaps, commit: (transaction) => keepForUndo(transaction, tenant_id, swaps) };
}

export async function planUndo({ catalog }: Services, { tenant_id }: Restore): Promise<Plan> {
  const undos = await catalog
    .selectFrom('recovery_undos as undo')
    .innerJoin('routes', 'routes.id', 'undo.route_id')
    .selectAll('undo')
    .where('owner_id', '=', tenant_id)
    .execute();
  const swaps: Swap[] = [];
  for (const { route_id: routeId, database_id } of undos) {
    const to = await findDatabase(catalog, database_id);
    if (to) swaps.push({ routeId, from: await databaseOfRoute(catalog, routeId), to });
  }
  if (swaps.length !== undos[0]?.recovered)
    throw new PermanentFailure('The databases from before the recovery have expired.');
  return {
    swaps,
    async commit(transaction): Promise<void> {
      for (const { route_id, version_held } of undos) {
        await transaction
          .updateTable('tenant_databases')
          .set({ version_held })
          .where('route_id', '=', route_id)
          .execute();
      }
    },
  };
}

/** Only the last recovery can be undone. */
async function keepForUndo(transaction: Catalog, tenantId: string, swaps: Swap[]): Promise<void> {
  const expires_at = sql<Date>`now() + make_interval(hours => ${UNDO_HOURS})`;
  const routes = transaction.selectFrom('routes').select('id').where('owner_id', '=', tenantId);
  await transaction.deleteFrom('recovery_undos').where('route_id', 'in', routes).execute();
  for (const { routeId, from } of swaps) {
    const version_held = transaction
      .selectFrom('tenant_databases')
      .select('version_held')
      .where('route_id', '=', routeId);
    await transaction
      .insertInto('recovery_undos')
      .values({ route_id: routeId, database_id: from.id, expires_at, version_held, recovered: swaps.length })
      .execute();
    await transaction.updateTable('databases').set({ drop_after: expires_at }).where('id', '=', from.id).execute();
  }
}
