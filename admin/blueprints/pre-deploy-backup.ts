import { explain } from '../backup-store/failure.js';
import { failBackup, findBackup, writeBackup } from '../backup-store/write.js';
import type { Progress } from '../engine/schema.js';
import { tenantParts } from '../servers/backup-parts.js';
import type { Services } from '../services.js';
import type { TenantTarget } from './upgrade.js';

/**
 * Backs a tenant up for the deployments that are about to change it. Call it while holding the tenant's schema.
 * An earlier try's backup is kept if that try changed anything, since only that one has the rows as they were.
 */
export async function backUpBeforeDeploying(
  services: Services,
  { tenant_id, route_id }: TenantTarget,
  progress: Progress,
  deploymentIds: string[],
): Promise<void> {
  const { catalog } = services;
  const turns = catalog
    .selectFrom('deployment_tenants')
    .select(['deployment_id', 'backup_id', 'command_begun'])
    .where('tenant_id', '=', tenant_id)
    .where('deployment_id', 'in', deploymentIds);
  const lacking: string[] = [];
  for (const { deployment_id, backup_id, command_begun } of await turns.execute()) {
    const earlier = backup_id ? await findBackup(catalog, backup_id) : undefined;
    if (earlier) await failBackup(catalog, earlier, 'Its deployment was cut off.');
    const file = earlier?.files.find((each) => each.route_id === route_id);
    const changedSince = command_begun || progress.stepsDone > 0 || file?.version !== progress.version;
    if (!file || !changedSince) lacking.push(deployment_id);
  }
  if (lacking.length === 0) return;

  const backup = await catalog.transaction().execute(async (transaction) => {
    const made = await transaction
      .insertInto('backups')
      .values({ kind: 'tenant', owner_id: tenant_id, type: 'pre_deploy', status: 'running' })
      .returningAll()
      .executeTakeFirstOrThrow();
    await transaction
      .updateTable('deployment_tenants')
      .set({ backup_id: made.id })
      .where('tenant_id', '=', tenant_id)
      .where('deployment_id', 'in', lacking)
      .execute();
    return made;
  });
  try {
    await writeBackup(services, backup, () => tenantParts(services, tenant_id));
  } catch (cause) {
    services.checkpoint();
    await failBackup(catalog, backup, explain(cause));
    throw new Error(`it could not be backed up first, so it was not changed: ${explain(cause)}`, { cause });
  }
}
