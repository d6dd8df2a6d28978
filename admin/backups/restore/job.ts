/**
 * Rollback, recovery, undo and load. Each prepares databases beside the live ones and swaps them in one transaction,
 * so a failure or a crash before that harms nothing.
 */

import { type Insertable, sql } from 'kysely';
import type { Catalog, Tables } from '../../../shared/catalog/catalog.js';
import type { Restore } from '../../../shared/catalog/tables/backups.js';
import { audit } from '../../audit/record.js';
import { explained } from '../../backup-store/failure.js';
import { isAway } from '../../backup-store/nodes.js';
import { failBackup } from '../../backup-store/write.js';
import { catchUpDatabase, catchUpTenant } from '../../blueprints/catch-up.js';
import { StepFailure } from '../../engine/schema.js';
import { enqueue, type Job, PermanentFailure, type Sweep } from '../../jobs/job.js';
import type { Services } from '../../services.js';
import { databasesOfTenant } from '../../tenants/store.js';
import { releaseRoutes, switchDatabases } from '../../tenants/switch.js';
import { transition } from '../../tenants/transitions.js';
import { queueBackup, startQueued } from '../taking/queue.js';
import { planLoad, updateAdopted } from './load.js';
import { planRecovery, planUndo } from './recovery.js';
import type { RestorePlan } from './replacement.js';
import { planRollback } from './rollback.js';
import { removeUpload } from './uploads.js';

/** The tenant is out of service meanwhile, so a node that has the files is not waited for long. */
const HOME_PATIENCE = '2 minutes';

const PLANNERS: Record<Restore['kind'], (services: Services, restore: Restore) => Promise<RestorePlan>> = {
  rollback: planRollback,
  recovery: planRecovery,
  undo: planUndo,
  load: planLoad,
};

export async function startRestore(transaction: Catalog, values: Insertable<Tables['restores']>): Promise<void> {
  const { id, home_id } = await transaction
    .insertInto('restores')
    .values(values)
    .returningAll()
    .executeTakeFirstOrThrow();
  await enqueue(transaction, restoreJob, { restoreId: id }, { key: id, homeId: home_id });
}

export const restoreJob: Job<{ restoreId: string }> = {
  name: 'backups.restore',
  async run(services, { restoreId }): Promise<void> {
    const restore = await findRestore(services.catalog, restoreId);
    if (!restore) return;
    await explained(async () => {
      await undoEarlierRun(services, restore);
      if (!restore.switched) await swap(services, restore, await PLANNERS[restore.kind](services, restore));
      await catchUpTenant(services, restore.tenant_id);
    });
    await finish(services, restore);
  },
  giveUp: (services, { restoreId }, reason) => abandon(services, restoreId, reason),
};

export const abandonJob: Job<{ restoreId: string }> = {
  name: 'backups.abandon-restore',
  tries: Number.POSITIVE_INFINITY,
  run: (services, { restoreId }) => abandon(services, restoreId, 'The node that holds its files is down.'),
};

export const findStranded: Sweep = {
  name: 'backups.find-stranded',
  everyMs: 5_000,
  async run({ catalog, homeId }): Promise<void> {
    const others = catalog.selectFrom('restores').select('id').where('home_id', '!=', homeId);
    for (const { id } of await others.where(isAway('restores.home_id', HOME_PATIENCE)).execute()) {
      await enqueue(catalog, abandonJob, { restoreId: id }, { key: id });
    }
  },
};

function findRestore(catalog: Catalog, id: string): Promise<Restore | undefined> {
  return catalog.selectFrom('restores').selectAll().where('id', '=', id).executeTakeFirst();
}

async function swap(services: Services, restore: Restore, plan: RestorePlan): Promise<void> {
  const { swaps, whileFenced, commit } = plan;
  const { keep_version } = restore;
  const versions = new Map<string, number>();
  for (const { route_id, workspace_id, version } of await databasesOfTenant(services.catalog, restore.tenant_id)) {
    const replacement = swaps.find(({ routeId }) => routeId === route_id)?.to;
    if (!replacement) continue;
    const stop = await catchUpDatabase(services, replacement, workspace_id, keep_version ? 0 : version).catch(
      blameLaterVersion,
    );
    // One that stopped short is still due its version: `catchUpTenant` finds out why it cannot have it.
    versions.set(route_id, keep_version ? stop.version : Math.max(stop.version, version));
  }
  await switchDatabases(services, swaps, {
    evict: true,
    whileFenced,
    async commit(transaction, ofSwap): Promise<void> {
      const warnings = [...(plan.warnings ?? []), ...ofSwap];
      const row = transaction.updateTable('restores').set({ switched: true, warnings }).where('id', '=', restore.id);
      await row.returning('id').executeTakeFirstOrThrow(() => new Error('The operation has been given up.'));
      const routeIds = swaps.map(({ routeId }) => routeId);
      await transaction.deleteFrom('recovery_undos').where('route_id', 'in', routeIds).execute();
      await commit?.(transaction);
      for (const [routeId, version] of versions) {
        const used = transaction.updateTable('tenant_databases').where('route_id', '=', routeId);
        await used.set(keep_version ? { version, version_held: true } : { version }).execute();
      }
      await discardUnused(transaction, restore.tenant_id);
    },
  });
}

async function undoEarlierRun(services: Services, { tenant_id }: Restore): Promise<void> {
  await releaseRoutes(services, tenant_id);
  await services.catalog.transaction().execute(async (transaction) => {
    await discardUnused(transaction, tenant_id);
    const own = transaction.selectFrom('backups').select('id').where('owner_id', '=', tenant_id);
    for (const backup of await own.where('type', '=', 'pre_rollback').where('status', '=', 'running').execute()) {
      await failBackup(transaction, backup, 'Its rollback did not get to the end.');
    }
  });
}

function blameLaterVersion(error: unknown): never {
  if (!(error instanceof StepFailure && error.kind === 'rejected')) throw error;
  throw new PermanentFailure(
    `The restored rows reject a later version: ${error.describe()}. Restore them at their own version (keep_version), mend them, and deploy.`,
  );
}

/** Drops what is neither behind a route nor kept for an undo: replaced databases, and half-made ones. */
async function discardUnused(transaction: Catalog, tenantId: string): Promise<void> {
  await sql`UPDATE databases SET drop_after = now() WHERE owner_id = ${tenantId} AND kind = 'tenant'
    AND NOT EXISTS (SELECT FROM routes WHERE database_id = databases.id)
    AND NOT EXISTS (SELECT FROM recovery_undos WHERE database_id = databases.id)`.execute(transaction);
}

async function abandon(services: Services, restoreId: string, reason: string): Promise<void> {
  const restore = await findRestore(services.catalog, restoreId);
  if (!restore) return;
  await undoEarlierRun(services, restore);
  // A server that is down must not keep the tenant in this status; deployments come back to a ready one.
  await catchUpTenant(services, restore.tenant_id).catch(() => services.checkpoint());
  await finish(services, restore, reason);
}

async function finish(services: Services, { id }: Restore, reason?: string): Promise<void> {
  const { catalog, config } = services;
  await removeUpload(services, id);
  await catalog.transaction().execute(async (transaction) => {
    const restore = await transaction.deleteFrom('restores').where('id', '=', id).returningAll().executeTakeFirst();
    if (!restore) return;
    const { kind, switched, tenant_id, warnings } = restore;
    const error = switched ? undefined : `The ${kind} failed, and nothing was changed: ${reason}`;
    const warning = warnings.length > 0 ? `The ${kind} is complete. ${warnings.join(' ')}` : undefined;
    const tenant = await transition(transaction, tenant_id, 'settle', { error: error ?? warning });
    const note = switched ? warnings.join(' ') : reason;
    await updateAdopted(transaction, restore, { status: switched ? 'completed' : 'failed', note: note || null });
    const event = `tenant.${kind}.${switched ? 'completed' : 'failed'}` as const;
    await audit(transaction, { projectId: tenant.project_id }, event, { tenant_id: tenant.name, error, warning });
    // Else the newest backup, from which a lost server's databases are rebuilt, would be of what was just replaced.
    if (switched && config.backupEveryHours > 0) await queueBackup(transaction, tenant_id);
  });
  await startQueued(catalog);
}
