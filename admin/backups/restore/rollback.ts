import type { Restore } from '../../../shared/catalog/tables/backups.js';
import { openStore } from '../../backup-store/store.js';
import { findBackup } from '../../backup-store/write.js';
import { PermanentFailure } from '../../jobs/job.js';
import { databaseOfRoute } from '../../servers/store.js';
import type { Services } from '../../services.js';
import { databasesOfTenant } from '../../tenants/store.js';
import type { Swap } from '../../tenants/switch.js';
import { takeBackup } from '../taking/take.js';
import { type RestorePlan, restoreBeside } from './replacement.js';

export async function planRollback(
  services: Services,
  { tenant_id, backup_id, route_id }: Restore,
): Promise<RestorePlan> {
  const backup = await findBackup(services.catalog, backup_id ?? '');
  if (!backup?.location) throw new PermanentFailure('The backup has expired.');
  const store = await openStore(services, { location: backup.location, home_id: backup.home_id });
  const swaps: Swap[] = [];
  const warnings: string[] = [];
  const present = (await databasesOfTenant(services.catalog, tenant_id)).map((database) => database.route_id);
  for (const { route_id: routeId = '', key, sha256 } of backup.files) {
    if ((route_id && routeId !== route_id) || !present.includes(routeId)) continue;
    const from = await databaseOfRoute(services.catalog, routeId);
    const restored = await restoreBeside(services, from, () => store.read(key, sha256));
    swaps.push({ routeId, from, to: restored.database });
    warnings.push(...restored.warnings);
  }
  // Behind the fence, so that it also has a write that a slow proxy let through.
  return { swaps, warnings, whileFenced: () => backUpReplaced(services, tenant_id) };
}

export async function backUpReplaced(services: Services, tenantId: string): Promise<void> {
  const backup = await services.catalog
    .insertInto('backups')
    .values({ kind: 'tenant', owner_id: tenantId, type: 'pre_rollback', status: 'running' })
    .returningAll()
    .executeTakeFirstOrThrow();
  await takeBackup(services, backup);
}
