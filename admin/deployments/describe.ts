import { type RawBuilder, type SelectQueryBuilder, sql } from 'kysely';
import { z } from 'zod';
import type { Catalog, Tables } from '../../shared/catalog/catalog.js';
import type { Deployment, SkipReason } from '../../shared/catalog/tables/blueprints.js';
import { SERVING_STATUSES } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { WHY_SKIPPED } from '../blueprints/goal.js';
import { versionName } from '../blueprints/version-name.js';
import { isUuid, timestamp } from '../http/fields.js';

const ERRORS_SHOWN = 1000;
const NAMED_IN_WARNINGS = 10;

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
  skipped_tenants: z.number().describe('Those that it passed by; `warnings` says why'),
  backup: z.boolean().describe('Each tenant is backed up before it changes'),
  run: z.boolean().describe("It runs a user's command on each tenant"),
  errors: z.array(z.string()).optional(),
  warnings: z.array(z.string()),
  created_at: timestamp,
  finished_at: timestamp.nullable(),
});

export interface DeploymentRow
  extends Pick<
    Deployment,
    | 'id'
    | 'workspace_id'
    | 'version'
    | 'status'
    | 'dry_run'
    | 'warnings'
    | 'created_at'
    | 'finished_at'
    | 'backup'
    | 'runner_id'
  > {
  blueprint: string;
  counts: Record<string, number> | null;
  errors: string[];
  /** `moving` ones are deferred, but serve meanwhile. */
  passed: Passed[] | null;
}

interface Passed {
  reason: SkipReason | 'moving';
  count: number;
  /** The first few. */
  names: string[];
}

/** Of a `turn`: its tenant was not `ready` for it, yet takes clients, as during a move. */
export const SERVES_WITHOUT_IT: RawBuilder<boolean> = sql`(turn.status = 'deferred'
  AND EXISTS (SELECT FROM tenants WHERE id = turn.tenant_id AND status = ANY(${SERVING_STATUSES})))`;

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
      'backup',
      'runner_id',
      'name as blueprint',
      sql<DeploymentRow['counts']>`(SELECT json_object_agg(status, count) FROM (
        SELECT status, count(*) FROM deployment_tenants WHERE deployment_id = deployments.id GROUP BY status) counted)`.as(
        'counts',
      ),
      sql<string[]>`ARRAY(
        SELECT format('tenant "%s": %s', tenant_name, error) FROM deployment_tenants
        WHERE deployment_id = deployments.id AND error IS NOT NULL ORDER BY position LIMIT ${ERRORS_SHOWN})`.as(
        'errors',
      ),
      sql<DeploymentRow['passed']>`(SELECT json_agg(passed ORDER BY reason) FROM (
        SELECT coalesce(skip_reason, 'moving') AS reason, count(*),
          (array_agg(tenant_name ORDER BY position))[:${NAMED_IN_WARNINGS}] AS names
        FROM deployment_tenants turn WHERE deployment_id = deployments.id
          AND (turn.status = 'skipped' OR deployments.status = 'running' AND NOT dry_run AND ${SERVES_WITHOUT_IT})
        GROUP BY 1) passed)`.as('passed'),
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
  const { pending = 0, completed = 0, failed = 0, deferred = 0, skipped = 0 } = row.counts ?? {};
  const total = pending + completed + failed + deferred + skipped;
  const done = total - pending - (row.passed?.find(({ reason }) => reason === 'moving')?.count ?? 0);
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
    skipped_tenants: skipped,
    backup: row.backup,
    run: row.runner_id !== null,
    errors: row.errors.length > 0 ? row.errors : undefined,
    warnings: [...row.warnings, ...(row.passed ?? []).map(warningOf)],
    created_at: row.created_at,
    finished_at: row.finished_at,
  };
}

function warningOf({ reason, count, names }: Passed): string {
  const more = count > names.length ? ` and ${count - names.length} more` : '';
  const who = count === 1 ? `tenant "${names[0]}"` : `${count} tenants (${names.join(', ')}${more})`;
  if (reason === 'moving') return `Waiting for ${who}: one that is being moved serves its old version until that ends.`;
  return `Skipped ${who}${count === 1 ? '' : '. Of each'}: ${WHY_SKIPPED[reason]}.`;
}
