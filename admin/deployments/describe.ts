import { type SelectQueryBuilder, sql } from 'kysely';
import { z } from 'zod';
import type { Catalog, Tables } from '../../shared/catalog/catalog.js';
import type { Deployment } from '../../shared/catalog/tables/blueprints.js';
import { ApiError } from '../../shared/errors.js';
import { versionName } from '../blueprints/version-name.js';
import { isUuid, timestamp } from '../http/fields.js';

const ERRORS_SHOWN = 1000;

export const deploymentReply = z.object({
  job_id: z.string(),
  blueprint_id: z.string(),
  version: z.string(),
  status: z.enum(['pending', 'running', 'completed', 'failed', 'cancelled']),
  status_url: z.string(),
  dry_run: z.boolean(),
  progress: z.number(),
  progress_display: z.string(),
  total_tenants: z.number(),
  completed_tenants: z.number(),
  failed_tenants: z.number(),
  /** Those that were not `ready`. Each catches up before it serves again. */
  deferred_tenants: z.number(),
  errors: z.array(z.string()).optional(),
  warnings: z.array(z.string()),
  created_at: timestamp,
  finished_at: timestamp.nullable(),
});

export interface DeploymentRow
  extends Pick<
    Deployment,
    'id' | 'workspace_id' | 'version' | 'status' | 'dry_run' | 'warnings' | 'created_at' | 'finished_at'
  > {
  blueprint: string;
  counts: Record<string, number> | null;
  errors: string[];
}

export function selectDeployments(
  catalog: Catalog,
  projectId: string,
): SelectQueryBuilder<Tables, 'deployments' | 'workspaces', DeploymentRow> {
  return catalog
    .selectFrom('deployments')
    .innerJoin('workspaces', 'workspaces.id', 'workspace_id')
    .select(['deployments.id', 'workspace_id', 'version', 'status', 'dry_run', 'warnings', 'deployments.created_at'])
    .select([
      'finished_at',
      'name as blueprint',
      sql<DeploymentRow['counts']>`(SELECT json_object_agg(status, count) FROM (
        SELECT status, count(*) FROM deployment_tenants WHERE deployment_id = deployments.id GROUP BY status) counted)`.as(
        'counts',
      ),
      sql<string[]>`ARRAY(
        SELECT format('tenant "%s": %s', tenants.name, error) FROM deployment_tenants JOIN tenants ON tenants.id = tenant_id
        WHERE deployment_id = deployments.id AND error IS NOT NULL ORDER BY position LIMIT ${ERRORS_SHOWN})`.as(
        'errors',
      ),
    ])
    .where('project_id', '=', projectId);
}

export async function requireDeployment(catalog: Catalog, projectId: string, id: string): Promise<DeploymentRow> {
  const found =
    isUuid(id) && (await selectDeployments(catalog, projectId).where('deployments.id', '=', id).executeTakeFirst());
  if (!found)
    throw new ApiError('not_found', `There is no deployment "${id}" in this project; GET /deployments lists them.`, {
      reason: 'no_such_deployment',
    });
  return found;
}

export function describeDeployment(row: DeploymentRow): z.infer<typeof deploymentReply> {
  const { pending = 0, completed = 0, failed = 0, deferred = 0 } = row.counts ?? {};
  const done = completed + failed + deferred;
  const total = done + pending;
  const progress = total > 0 ? done / total : Number(row.status === 'completed');
  return {
    job_id: row.id,
    blueprint_id: row.blueprint,
    version: versionName(row.version),
    status: row.status,
    status_url: `/deployments/${row.id}`,
    dry_run: row.dry_run,
    progress,
    progress_display: `${done}/${total} (${Math.floor(progress * 100)}%)`,
    total_tenants: total,
    completed_tenants: completed,
    failed_tenants: failed,
    deferred_tenants: deferred,
    errors: row.errors.length > 0 ? row.errors : undefined,
    warnings: row.warnings,
    created_at: row.created_at,
    finished_at: row.finished_at,
  };
}
