import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { RouteRow, Tenant, TenantDatabase } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { requireReach } from '../http/reach.js';
import type { ProjectRequest } from '../http/route.js';

/** The tenant with that `tenant_id`, in the trash or not, if the caller may reach it. */
export async function requireTenant(request: ProjectRequest, name: string): Promise<Tenant> {
  const tenants = request.services.catalog.selectFrom('tenants').selectAll();
  const tenant = await tenants.where('project_id', '=', request.project.id).where('name', '=', name).executeTakeFirst();
  return requireReach(request, 'tenant', name, tenant);
}

export interface RoutedTenantDatabase
  extends TenantDatabase,
    Pick<RouteRow, 'project_id' | 'database_id' | 'over_quota' | 'settings' | 'created_at'> {
  route_name: string;
  blueprint: string;
  engine: string;
  size_bytes: number | null;
  reachable: boolean;
}

/** A measurement that found no size found no database. */
const REACHABLE = sql<boolean>`(servers.reachable IS NOT false AND (size_bytes IS NOT NULL OR measured_at IS NULL))`;

/** The databases of one tenant or of several, by blueprint name. */
export function databasesOfTenant(catalog: Catalog, tenantId: string | string[]): Promise<RoutedTenantDatabase[]> {
  return catalog
    .selectFrom('tenant_databases')
    .innerJoin('routes', 'routes.id', 'tenant_databases.route_id')
    .innerJoin('workspaces', 'workspaces.id', 'tenant_databases.workspace_id')
    .leftJoin('databases', 'databases.id', 'routes.database_id')
    .leftJoin('servers', 'servers.id', 'databases.server_id')
    .selectAll('tenant_databases')
    .select(REACHABLE.as('reachable'))
    .select([
      'routes.name as route_name',
      'routes.project_id',
      'routes.database_id',
      'routes.settings',
      'routes.created_at',
    ])
    .select(['workspaces.name as blueprint', 'workspaces.engine', 'databases.size_bytes', 'over_quota'])
    .where(sql<boolean>`tenant_databases.tenant_id = ANY(${[tenantId].flat()})`)
    .orderBy('workspaces.name')
    .execute();
}

export async function requireDatabase(
  catalog: Catalog,
  tenant: Tenant,
  blueprint: string,
): Promise<RoutedTenantDatabase> {
  const databases = await databasesOfTenant(catalog, tenant.id);
  const found = databases.find((database) => database.blueprint === blueprint);
  if (found) return found;
  const names = databases.map((database) => database.blueprint).join(', ');
  throw new ApiError(
    'not_found',
    `Tenant "${tenant.name}" has no database of blueprint "${blueprint}"; name one of ${names}.`,
  );
}

export function findTenant(catalog: Catalog, id: string): Promise<Tenant | undefined> {
  return catalog.selectFrom('tenants').selectAll().where('id', '=', id).executeTakeFirst();
}

export async function setLastError(catalog: Catalog, id: string, error: string): Promise<void> {
  await catalog.updateTable('tenants').set({ last_error: error }).where('id', '=', id).execute();
}
