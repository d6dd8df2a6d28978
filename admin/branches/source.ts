import { z } from 'zod';
import type { BranchSource } from '../../shared/catalog/tables/branches.js';
import { SERVING_STATUSES } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { findDump, requireNotRemoved } from '../backup-store/find-dump.js';
import { requireCovered } from '../backup-store/window.js';
import { requireWorkspace } from '../blueprints/workspace-store.js';
import type { ProjectRequest } from '../http/route.js';
import { findTenant, requireTenant } from '../tenants/store.js';
import { MAIN, requireBranch } from './store.js';

const name = z.string().trim().min(1).max(100).optional();

export const sourceInput = z
  .object({
    branch: name,
    workspace: name,
    tenant: name,
    blueprint: name,
    timestamp: z.string().max(100).optional().describe('A level 2 tenant as it was then. With a zone'),
    backup: z.string().trim().min(1).max(1000).optional().describe("The storage_path of a tenant's backup"),
  })
  .refine(
    ({ branch, workspace, tenant, backup, blueprint, timestamp }) =>
      [branch, workspace, tenant, backup].filter(Boolean).length === 1 &&
      (tenant || (!blueprint && timestamp === undefined)),
    'must name one source: a branch, a workspace, a backup or a tenant; only a tenant takes a blueprint or a time',
  );

interface ResolvedSource {
  source: BranchSource;
  source_route_id: string;
}

export async function resolveSource(
  request: ProjectRequest,
  from: z.infer<typeof sourceInput> = {},
): Promise<ResolvedSource> {
  if (from.backup) return resolveBackup(request, from.backup);
  if (from.tenant) return resolveTenant(request, from.tenant, from);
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

async function resolveBackup({ services, project }: ProjectRequest, backup: string): Promise<ResolvedSource> {
  const dump = await findDump(services.catalog, backup);
  const tenant = dump && (await findTenant(services.catalog, dump.owner_id));
  if (!dump || tenant?.project_id !== project.id) {
    const message = "No tenant of this project has such a backup; choose one from a tenant's list of backups.";
    throw new ApiError('not_found', message, { reason: 'unknown_backup' });
  }
  await requireNotRemoved(services.catalog, dump);
  return { source: { backup }, source_route_id: dump.route_id };
}

async function resolveTenant(
  request: ProjectRequest,
  tenantId: string,
  { blueprint, timestamp }: { blueprint?: string; timestamp?: string },
): Promise<ResolvedSource> {
  const tenant = await requireTenant(request, tenantId);
  if (timestamp === undefined && !SERVING_STATUSES.includes(tenant.status)) {
    throw new ApiError('conflict', `Tenant "${tenantId}" is ${tenant.status}; branch from it once it is ready.`);
  }
  const databases = await request.services.catalog
    .selectFrom('tenant_databases')
    .innerJoin('workspaces', 'workspaces.id', 'workspace_id')
    .select(['route_id', 'isolation_level', 'workspaces.name'])
    .where('tenant_id', '=', tenant.id)
    .execute();
  const [chosen, another] = databases.filter((database) => !blueprint || database.name === blueprint);
  if (chosen && !another) {
    const [source, source_route_id] = [{ tenant: tenantId, blueprint: chosen.name }, chosen.route_id];
    if (timestamp === undefined) return { source, source_route_id };
    if (chosen.isolation_level !== 2) {
      const message = `Only a tenant on isolation level 2 can be opened at a past time; branch from a backup of "${tenantId}" instead.`;
      throw new ApiError('forbidden', message, { reason: 'needs_level_2', tenant_id: tenantId });
    }
    const { target } = await requireCovered(request.services.catalog, tenant.id, source_route_id, timestamp);
    return { source: { ...source, timestamp: target }, source_route_id };
  }
  const choices = databases.map((database) => database.name).join(', ');
  throw new ApiError(
    blueprint ? 'not_found' : 'bad_request',
    `from.blueprint must be one of this tenant's: ${choices}.`,
  );
}
