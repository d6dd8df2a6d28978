/**
 * Takes one database from a tenant: shut its clients out, back the tenant up, then delete the route. The backup's row
 * keeps moves and restores away meanwhile. A failure before the last step leaves the database serving.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { AT_REST, type PlacedDatabase } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { audit } from '../audit/record.js';
import { explained } from '../backup-store/failure.js';
import { dumpKey } from '../backup-store/layout.js';
import { failBackup, findBackup, writeBackup } from '../backup-store/write.js';
import { withSchemaLock } from '../blueprints/session.js';
import { engineOf } from '../engine.js';
import { route } from '../http/route.js';
import { enqueue, type Job, PermanentFailure } from '../jobs/job.js';
import { tenantParts } from '../servers/backup-parts.js';
import { releaseIfUnused } from '../servers/dedicated.js';
import { requireServersOf } from '../servers/reachability.js';
import { databaseOfRoute } from '../servers/store.js';
import type { Services } from '../services.js';
import {
  databasesOfTenant,
  findTenant,
  type RoutedTenantDatabase,
  requireDatabase,
  requireTenant,
  setLastError,
} from './store.js';
import { releaseRoute, setHeld } from './switch.js';
import { lockTenant, requireReady } from './transitions.js';

/** Under the 30 seconds after which many clients and load balancers give up. */
const PATIENCE_MS = 25_000;
const POLL_MS = 50;
const FAILED = 'The removal failed, and the database is kept: ';

interface Removal {
  tenantId: string;
  routeId: string;
  backupId: string;
}

export const removeDatabase = route({
  method: 'delete',
  path: '/tenants/{id}/databases/{blueprint}',
  summary: 'Back a tenant up, then drop one of its databases',
  reply: z.object({
    tenant_id: z.string(),
    blueprint: z.string(),
    status: z.enum(['removed', 'removing']).describe('`removing` if it has not finished within 25 seconds'),
    storage_path: z.string().describe('Its last backup. To have it back, add the database again and roll back to this'),
  }),
  async handle(request) {
    const { services, params } = request;
    const { catalog } = services;
    const { id: tenantId, name: tenant_id } = await requireTenant(request, params.id);
    await requireServersOf(services, tenantId);
    const { backup, database } = await catalog.transaction().execute(async (transaction) => {
      const tenant = await lockTenant(transaction, tenantId);
      const database = await requireDatabase(transaction, tenant, params.blueprint);
      requireReady(tenant);
      await requireRemovable(transaction, database);
      const backup = await transaction
        .insertInto('backups')
        .values({ kind: 'tenant', owner_id: tenantId, type: 'pre_removal', status: 'running' })
        .onConflict((conflict) => conflict.doNothing())
        .returningAll()
        .executeTakeFirstOrThrow(
          () =>
            new ApiError('conflict', 'A database of this tenant is being removed; try again when that has finished.'),
        );
      if (tenant.last_error?.startsWith(FAILED)) {
        await transaction.updateTable('tenants').set({ last_error: null }).where('id', '=', tenantId).execute();
      }
      const { server } = await databaseOfRoute(transaction, database.route_id);
      const removal = { tenantId, routeId: database.route_id, backupId: backup.id };
      await enqueue(transaction, removing, removal, { key: backup.id, homeId: server.home_id });
      await audit(transaction, request, 'tenant.database_removal.started', {
        tenant_id,
        blueprint: database.blueprint,
      });
      return { backup, database };
    });
    const { blueprint } = database;
    return {
      tenant_id,
      blueprint,
      status: await outcomeOf(services, database),
      storage_path: dumpKey(backup, blueprint),
    };
  },
});

async function outcomeOf(
  { catalog, signal }: Services,
  database: RoutedTenantDatabase,
): Promise<'removed' | 'removing'> {
  for (const deadline = performance.now() + PATIENCE_MS; performance.now() < deadline && !signal.aborted; ) {
    await sleep(POLL_MS);
    if (!(await findRoute(catalog, database.tenant_id, database.route_id))) return 'removed';
    const error = (await findTenant(catalog, database.tenant_id))?.last_error;
    if (error?.startsWith(FAILED)) throw new ApiError('conflict', error, { reason: 'removal_failed' });
  }
  return 'removing';
}

async function findRoute(
  catalog: Catalog,
  tenantId: string,
  routeId: string,
): Promise<RoutedTenantDatabase | undefined> {
  return (await databasesOfTenant(catalog, tenantId)).find((one) => one.route_id === routeId && one.database_id);
}

async function requireRemovable(
  transaction: Catalog,
  { tenant_id, workspace_id, blueprint }: RoutedTenantDatabase,
): Promise<void> {
  if ((await databasesOfTenant(transaction, tenant_id)).length === 1) {
    const message = `"${blueprint}" is this tenant's only database; delete the tenant instead.`;
    throw new ApiError('conflict', message, { reason: 'only_database' });
  }
  // A rollout that begins later does not list this database.
  await transaction.selectFrom('workspaces').select('id').where('id', '=', workspace_id).forKeyShare().execute();
  const { rows } = await sql`
    SELECT FROM deployment_tenants turn JOIN deployments d ON d.id = deployment_id
    WHERE tenant_id = ${tenant_id} AND workspace_id = ${workspace_id} AND d.status IN ('pending', 'running')
      AND turn.status IN ('pending', 'deferred')`.execute(transaction);
  if (rows.length > 0)
    throw new ApiError(
      'conflict',
      `"${blueprint}" is being deployed to this tenant; try again when that has finished.`,
    );
}

export const removing: Job<Removal> = {
  name: 'tenants.remove-database',
  tries: 2,
  async run(services, { tenantId, routeId, backupId }): Promise<void> {
    const { catalog } = services;
    const used = await findRoute(catalog, tenantId, routeId);
    if (!used) return;
    const backup = await findBackup(catalog, backupId);
    // Since an earlier run finished it, the database may have been opened again.
    if (backup?.status !== 'running') throw new PermanentFailure('It was cut off; try again.');
    const database = await databaseOfRoute(catalog, routeId);
    const { databases } = engineOf(database.server);
    await explained(() =>
      withSchemaLock(services, database, async () => {
        await setHeld(catalog, routeId, true);
        await databases.setFenced(services, database, true);
        await databases.evictClients(services, database);
        await writeBackup(services, backup, () => tenantParts(services, tenantId));
        await catalog.transaction().execute((transaction) => forget(transaction, used, database, backupId));
      }),
    );
  },
  async giveUp(services, { tenantId, routeId, backupId }, reason): Promise<void> {
    if (!(await findRoute(services.catalog, tenantId, routeId))) return;
    await releaseRoute(services, routeId);
    await services.catalog.transaction().execute(async (transaction) => {
      await failBackup(transaction, { id: backupId }, reason);
      await setLastError(transaction, tenantId, FAILED + reason);
    });
  },
};

async function forget(
  transaction: Catalog,
  used: RoutedTenantDatabase,
  database: PlacedDatabase,
  backupId: string,
): Promise<void> {
  const tenant = await lockTenant(transaction, used.tenant_id);
  const move = transaction.selectFrom('moves').select('id').where('owner_id', '=', tenant.id);
  const backup = await findBackup(transaction, backupId);
  if (!AT_REST.includes(tenant.status) || (await move.executeTakeFirst()) || backup?.status !== 'completed') {
    throw new PermanentFailure('Another operation began on the tenant; try again when that has finished.');
  }
  await requireRemovable(transaction, used);
  await transaction
    .deleteFrom('routes')
    .where((eb) => eb.and({ id: used.route_id, database_id: database.id, held: true }))
    .returning('id')
    .executeTakeFirstOrThrow(() => new PermanentFailure('The database was changed by another operation; try again.'));
  // With it goes the copy that would undo a recovery.
  await transaction
    .updateTable('databases')
    .set({ drop_after: sql`now()` })
    .where((eb) => eb.and({ owner_id: tenant.id, family: database.family }))
    .execute();
  if (database.server.tenant_id) await releaseIfUnused(transaction, database.server);
  await audit(transaction, { projectId: tenant.project_id }, 'tenant.database_removed', {
    tenant_id: tenant.name,
    blueprint: used.blueprint,
  });
}
