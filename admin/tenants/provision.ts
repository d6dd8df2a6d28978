import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Tenant } from '../../shared/catalog/tables/core.js';
import { audit } from '../audit/record.js';
import { catchUpTenant } from '../blueprints/catch-up.js';
import { createTenantDatabase } from '../blueprints/new-tenant.js';
import { enqueue, type Job } from '../jobs/job.js';
import { keepDatabase, whileBuilding } from '../servers/databases.js';
import { openServer } from '../servers/dedicated.js';
import { serversOfTenant } from '../servers/store.js';
import type { Services } from '../services.js';
import { databasesOfTenant, findTenant, type RoutedTenantDatabase } from './store.js';
import { lockTenant, transition } from './transitions.js';

/** Builds the databases that a tenant still lacks, on the servers that it has claimed. */
export const provisioning: Job<{ tenantId: string }> = {
  name: 'tenants.provision',
  // Enough to outlast a restart of the server.
  tries: 5,
  async run(services, { tenantId }): Promise<void> {
    if ((await findTenant(services.catalog, tenantId))?.status !== 'provisioning') return;
    for (const wanted of await databasesOfTenant(services.catalog, tenantId)) {
      if (!wanted.database_id) await build(services, wanted);
    }
    await finishProvisioning(services, tenantId);
  },
  async giveUp({ catalog }, { tenantId }, reason): Promise<void> {
    if ((await findTenant(catalog, tenantId))?.status !== 'provisioning') return;
    await catalog.transaction().execute(async (transaction) => {
      const tenant = await transition(transaction, tenantId, 'fail', { error: `Provisioning failed: ${reason}` });
      await audit(transaction, { projectId: tenant.project_id }, 'tenant.failed', { tenant_id: tenant.name });
    });
  },
};

export async function startProvisioning(transaction: Catalog, tenantId: string): Promise<void> {
  const homeId = (await serversOfTenant(transaction, tenantId)).find(({ home_id }) => home_id)?.home_id;
  await enqueue(transaction, provisioning, { tenantId }, { key: tenantId, homeId });
}

/** Both the job and the request that created the tenant may get here. */
export async function finishProvisioning(services: Services, tenantId: string): Promise<Tenant> {
  await catchUpTenant(services, tenantId);
  return services.catalog.transaction().execute(async (transaction) => {
    const tenant = await lockTenant(transaction, tenantId);
    return tenant.status === 'provisioning' ? transition(transaction, tenantId, 'provisioned') : tenant;
  });
}

async function build(services: Services, wanted: RoutedTenantDatabase): Promise<void> {
  const { catalog } = services;
  const { tenant_id: ownerId, version } = wanted;
  const claimed = (await serversOfTenant(catalog, ownerId)).find(
    ({ engine, region }) => engine === wanted.engine && region === wanted.region,
  );
  if (!claimed) throw new Error('Its dedicated server has been removed.');
  const server = await openServer(services, claimed);
  const workspaces = catalog.selectFrom('workspaces').selectAll();
  const workspace = await workspaces.where('id', '=', wanted.workspace_id).executeTakeFirstOrThrow();
  await whileBuilding(services, ownerId, async (keepFor) => {
    const { database, settings } = await createTenantDatabase(services, {
      workspace,
      version,
      server,
      ownerId,
      name: wanted.route_name,
      keepFor,
    });
    await catalog.transaction().execute(async (transaction) => {
      await keepDatabase(transaction, database.id);
      await transaction
        .updateTable('routes')
        .set({ database_id: database.id, settings })
        .where('id', '=', wanted.route_id)
        .where('database_id', 'is', null)
        .returning('id')
        .executeTakeFirstOrThrow(() => new Error('Another run has provisioned this database.'));
    });
  });
}
