import { z } from 'zod';
import type { BranchSource } from '../../shared/catalog/tables/branches.js';
import { SERVING_STATUSES } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import type { ProjectRequest } from '../http/route.js';
import { requireTenant } from '../tenants/store.js';
import { requireWorkspace } from '../workspaces/store.js';
import { MAIN, requireBranch } from './store.js';

const name = z.string().trim().min(1).max(100).optional();

export const sourceInput = z
  .object({ branch: name, workspace: name, tenant: name, blueprint: name })
  .refine(
    ({ branch, workspace, tenant, blueprint }) =>
      [branch, workspace, tenant].filter(Boolean).length === 1 && (!blueprint || tenant),
    'must name one source: {branch}, {workspace} or {tenant, blueprint}',
  );

interface ResolvedSource {
  source: BranchSource;
  source_route_id: string;
}

export async function resolveSource(
  request: ProjectRequest,
  from: z.infer<typeof sourceInput> = {},
): Promise<ResolvedSource> {
  if (from.tenant) return resolveTenant(request, from.tenant, from.blueprint);
  if (from.workspace) {
    const workspace = await requireWorkspace(request, from.workspace);
    return { source: { workspace: workspace.name }, source_route_id: workspace.route_id };
  }
  const branch = await requireBranch(request, from.branch ?? MAIN);
  if (!branch.database_id) {
    throw new ApiError('conflict', `Branch "${branch.name}" is ${branch.status}; branch from it once it is active.`);
  }
  return { source: { branch: branch.name }, source_route_id: branch.route_id };
}

async function resolveTenant(request: ProjectRequest, tenantId: string, blueprint?: string): Promise<ResolvedSource> {
  const tenant = await requireTenant(request, tenantId);
  if (!SERVING_STATUSES.includes(tenant.status)) {
    throw new ApiError('conflict', `Tenant "${tenantId}" is ${tenant.status}; branch from it once it is ready.`);
  }
  const databases = await request.services.catalog
    .selectFrom('tenant_databases')
    .innerJoin('workspaces', 'workspaces.id', 'workspace_id')
    .select(['route_id', 'workspaces.name'])
    .where('tenant_id', '=', tenant.id)
    .execute();
  const [chosen, another] = databases.filter((database) => !blueprint || database.name === blueprint);
  if (chosen && !another)
    return { source: { tenant: tenantId, blueprint: chosen.name }, source_route_id: chosen.route_id };
  const choices = databases.map((database) => database.name).join(', ');
  throw new ApiError(
    blueprint ? 'not_found' : 'bad_request',
    `from.blueprint must be one of this tenant's: ${choices}.`,
  );
}
