/** Backups as jobs. A manual one starts at once; the others wait their turn, so that they leave room for other work. */

import { sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Backup } from '../../../shared/catalog/tables/backups.js';
import { AT_REST } from '../../../shared/catalog/tables/core.js';
import { audit, tellWebhooks } from '../../audit/record.js';
import { explained } from '../../backup-store/failure.js';
import { failBackup, findBackup } from '../../backup-store/write.js';
import { enqueue, type Job } from '../../jobs/job.js';
import { findTenant, setLastError } from '../../tenants/store.js';
import { takeBackup } from './take.js';

const AUTOMATIC_AT_ONCE = 2;
const FAILED = 'The backup failed: ';

export const backupJob: Job<{ backupId: string }> = {
  name: 'backups.take',
  tries: 2,
  async run(services, { backupId }): Promise<void> {
    const { catalog } = services;
    const backup = await findBackup(catalog, backupId);
    if (backup?.status !== 'running') return;
    const tenant = await findTenant(catalog, backup.owner_id);
    if (tenant && !AT_REST.includes(tenant.status)) {
      // An operation that the user began is no fault to show as the tenant's last error.
      return failBackup(catalog, backup, `The tenant is ${tenant.status}.`);
    }
    await explained(() => takeBackup(services, backup));
    if (tenant?.last_error?.startsWith(FAILED)) {
      const stale = catalog.updateTable('tenants').where('last_error', '=', tenant.last_error);
      await stale.set({ last_error: null }).where('id', '=', tenant.id).execute();
    }
    if (backup.type !== 'manual') await startQueued(catalog);
  },
  giveUp: ({ catalog }, { backupId }, reason) =>
    catalog.transaction().execute(async (transaction) => {
      const backup = await findBackup(transaction, backupId);
      if (backup?.status !== 'running') return;
      await failBackup(transaction, backup, reason);
      const tenant = await findTenant(transaction, backup.owner_id);
      const details = { tenant_id: tenant?.name, type: backup.type, error: reason };
      const routes = transaction.selectFrom('routes').select(['project_id', 'name']);
      const owned = await routes.where('owner_id', '=', backup.owner_id).execute();
      if (owned[0]) {
        const owner = { kind: backup.kind, databases: owned.map(({ name }) => name) };
        await tellWebhooks(transaction, owned[0].project_id, 'backup.failed', { ...details, ...owner });
      }
      if (!tenant) return;
      await setLastError(transaction, tenant.id, FAILED + reason);
      await audit(transaction, { projectId: tenant.project_id }, 'tenant.backup.failed', details);
    }),
};

export function startBackup(transaction: Catalog, { id }: Pick<Backup, 'id'>): Promise<void> {
  return enqueue(transaction, backupJob, { backupId: id }, { key: id });
}

/** Has a tenant's automatic backup taken ahead of its time. */
export async function queueBackup(catalog: Catalog, tenantId: string): Promise<void> {
  await catalog
    .insertInto('backups')
    .values({ kind: 'tenant', owner_id: tenantId, type: 'daily', status: 'queued' })
    .onConflict((conflict) => conflict.doNothing())
    .execute();
}

/** Starts waiting backups while there is room. The operator's backup of the catalog follows all the others. */
export function startQueued(catalog: Catalog): Promise<void> {
  return catalog.transaction().execute(async (transaction) => {
    await sql`SELECT pg_advisory_xact_lock(hashtext('start queued backups'))`.execute(transaction);
    const { rows } = await sql<{ id: string }>`
      UPDATE backups SET status = 'running' WHERE id IN (
        SELECT id FROM backups
        WHERE status = 'queued' AND NOT (kind = 'catalog' AND type = 'operator' AND EXISTS (
          SELECT FROM backups WHERE status IN ('queued', 'running') AND type = 'operator' AND kind <> 'catalog'))
        ORDER BY kind <> 'catalog', created_at
        LIMIT greatest(0, ${AUTOMATIC_AT_ONCE} - (
          SELECT count(*) FROM backups WHERE status = 'running' AND type IN ('daily', 'operator'))))
      RETURNING id`.execute(transaction);
    for (const backup of rows) await startBackup(transaction, backup);
  });
}
