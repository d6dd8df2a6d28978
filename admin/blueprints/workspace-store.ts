import type { Catalog } from '../../shared/catalog/catalog.js';
import type { RouteSettings } from '../../shared/catalog/route-settings.js';
import type { PlacedDatabase, Workspace } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { requireReach } from '../http/reach.js';
import type { ProjectRequest } from '../http/route.js';
import { findDatabases } from '../servers/store.js';

export interface RoutedWorkspace extends Workspace {
  route_id: string;
}

/** The workspace of that name, if the caller may reach it. */
export async function requireWorkspace(request: ProjectRequest, name: string): Promise<RoutedWorkspace> {
  const workspace = await request.services.catalog
    .selectFrom('workspaces')
    .innerJoin('routes', 'routes.owner_id', 'workspaces.id')
    .selectAll('workspaces')
    .select('routes.id as route_id')
    .where('workspaces.project_id', '=', request.project.id)
    .where('workspaces.name', '=', name)
    .executeTakeFirst();
  return requireReach(request, 'workspace', name, workspace);
}

export async function workspaceDatabase(catalog: Catalog, workspaceId: string): Promise<PlacedDatabase> {
  const [database] = await findDatabases(catalog, (eb) =>
    eb('id', '=', eb.selectFrom('routes').select('database_id').where('routes.owner_id', '=', workspaceId)),
  );
  if (!database) throw workspaceGone();
  return database;
}

export async function workspaceSettings(catalog: Catalog, workspaceId: string): Promise<Partial<RouteSettings>> {
  const route = catalog.selectFrom('routes').select('settings').where('owner_id', '=', workspaceId);
  return (await route.executeTakeFirstOrThrow(workspaceGone)).settings;
}

export function workspaceGone(): ApiError {
  return new ApiError('not_found', 'The workspace has just been deleted.');
}
