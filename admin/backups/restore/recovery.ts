/**
 * Point-in-time recovery. The archive is opened at that time, and the databases are copied from there to the
 * tenant's server. That server's archive stays one line, so a tenant can recover again, to before or after a recovery.
 */

import { sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Restore } from '../../../shared/catalog/tables/backups.js';
import { openAt } from '../../backup-store/replay.js';
import { UNDO_HOURS } from '../../backup-store/undo.js';
import { periodsAt, readCoverage } from '../../backup-store/window.js';
import { engineOf } from '../../engine.js';
import { PermanentFailure } from '../../jobs/job.js';
import { databaseOfRoute, findDatabase } from '../../servers/store.js';
import type { Services } from '../../services.js';
import type { Swap } from '../../tenants/switch.js';
import { type RestorePlan, restoreBeside } from './replacement.js';

export async function planRecovery(
  services: Services,
  { id, tenant_id, route_id, target }: Restore,
): Promise<RestorePlan> {
  const { catalog } = services;
  const periods = target && periodsAt(await readCoverage(catalog, tenant_id, route_id), new Date(target));
  if (!periods) throw new PermanentFailure('The archive no longer covers that time.');
  const swaps: Swap[] = [];
  const warnings: string[] = [];
  for (const [archiveId, { route_id }] of new Map(periods.map((period) => [period.archive_id, period]))) {
    const { recovery } = engineOf((await databaseOfRoute(catalog, route_id)).server);
    if (!recovery) throw new PermanentFailure('Its engine has no point-in-time recovery.');
    await openAt(services, recovery, { workId: id, archiveId, target }, async (past) => {
      for (const period of periods.filter(({ archive_id }) => archive_id === archiveId)) {
        const from = await databaseOfRoute(catalog, period.route_id);
        const restored = await restoreBeside(services, from, () => past.dump(period));
        swaps.push({ routeId: period.route_id, from, to: restored.database });
        warnings.push(...restored.warnings);
      }
    });
  }
  return { swaps, warnings, commit: (transaction) => keepForUndo(transaction, tenant_id, swaps) };
}

export async function planUndo({ catalog }: Services, { tenant_id }: Restore): Promise<RestorePlan> {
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
