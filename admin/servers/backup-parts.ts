/** What a backup takes from the servers. */
import type { Part } from '../backup-store/write.js';
import { engineOf } from '../engine.js';
import type { Services } from '../services.js';
import { databaseOfRoute } from './store.js';

export async function tenantParts(services: Services, tenantId: string): Promise<Part[]> {
  const databases = await services.catalog
    .selectFrom('tenant_databases')
    .innerJoin('workspaces', 'workspaces.id', 'workspace_id')
    .select(['tenant_databases.route_id', 'workspaces.name as blueprint', 'version'])
    .where('tenant_id', '=', tenantId)
    .orderBy('blueprint')
    .execute();
  return Promise.all(databases.map((facts) => routePart(services, facts.blueprint, facts)));
}

export async function routePart(
  services: Services,
  name: string,
  facts: Part['facts'] & { route_id: string },
): Promise<Part> {
  const database = await databaseOfRoute(services.catalog, facts.route_id);
  return {
    name,
    engine: database.server.engine,
    facts: { ...facts, family: database.family },
    databaseId: database.id,
    dump: () => engineOf(database.server).dumps.dump(services, database),
  };
}
