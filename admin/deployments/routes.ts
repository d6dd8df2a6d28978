import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Deployment } from '../../shared/catalog/tables/blueprints.js';
import { ApiError } from '../../shared/errors.js';
import { audit } from '../audit/record.js';
import { versionName } from '../blueprints/version-name.js';
import { requireWorkspace } from '../blueprints/workspace-store.js';
import { timestamp } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { type ProjectRequest, route } from '../http/route.js';
import { enqueue } from '../jobs/job.js';
import { requireTenant } from '../tenants/store.js';
import { readTrial, requireTrialOfVersion } from './command/trial.js';
import {
  type DeploymentRow,
  deploymentReply,
  describeDeployment,
  requireDeployment,
  selectDeployments,
} from './describe.js';
import { RUNNER_GONE } from './finish.js';
import { needsRun, requireNotWithdrawn } from './refusals.js';
import { runDeployments } from './run.js';
import { lockTenantList } from './store.js';

const NEWEST_FIRST = ['deployments.created_at', 'deployments.id'];

export const listDeployments = route({
  method: 'get',
  path: '/deployments',
  summary: 'List deployments, newest first',
  query: pageQuery.extend({ blueprint_id: z.string().optional() }),
  reply: pageReply.extend({ jobs: z.array(deploymentReply) }),
  async handle({ services, project, query }) {
    let deployments = selectDeployments(services.catalog, project.id);
    if (query.blueprint_id) deployments = deployments.where('name', '=', query.blueprint_id);
    const { rows, page } = await paginate(deployments, query, NEWEST_FIRST, 'desc');
    return { ...page, jobs: rows.map(describeDeployment) };
  },
});

export const readDeployment = route({
  method: 'get',
  path: '/deployments/{job_id}',
  summary: 'Read a deployment',
  reply: deploymentReply,
  async handle({ services, project, params }) {
    return describeDeployment(await requireDeployment(services.catalog, project.id, params.job_id));
  },
});

export const retryDeployment = route({
  method: 'post',
  path: '/deployments/{job_id}/retry',
  summary: 'Run a failed or cancelled deployment again, for the tenants that lack it',
  body: z.object({ runner_id: z.string().nullish().describe('For a deployment that runs a command') }),
  reply: deploymentReply,
  async handle(request) {
    const runner_id = await runnerForRetry(request);
    return steer(
      request,
      'retried',
      ['failed', 'cancelled'],
      async (transaction, { id, workspace_id, ...deployment }) => {
        await requireNotWithdrawn(transaction, { id: workspace_id, name: deployment.blueprint }, deployment.version);
        await transaction
          .updateTable('deployments')
          .set({ status: 'pending', finished_at: null, waiting: false, runner_id })
          .set({ warnings: sql`array_remove(warnings, ${RUNNER_GONE})` })
          .where('id', '=', id)
          .execute();
        await transaction
          .updateTable('deployment_tenants')
          .set({ status: 'pending', error: null, finished_at: null })
          .where('deployment_id', '=', id)
          .where('status', '=', 'failed')
          .execute();
        await enqueue(transaction, runDeployments, { workspaceId: workspace_id }, { key: workspace_id });
      },
    );
  },
});

async function runnerForRetry(
  request: ProjectRequest<{ runner_id?: string | null }, unknown, 'job_id'>,
): Promise<string | undefined> {
  const { services, project, params, body } = request;
  const { id, blueprint, version, runner_id, dry_run } = await requireDeployment(
    services.catalog,
    project.id,
    params.job_id,
  );
  if (!runner_id || dry_run) return undefined;
  const workspace = await requireWorkspace(request, blueprint);
  await requireNotWithdrawn(services.catalog, workspace, version);
  if (!body.runner_id) throw needsRun(blueprint, version, { job_id: id });
  const trial = await readTrial(services, workspace, body.runner_id);
  await requireTrialOfVersion(services, workspace, trial, version);
  return trial.runner.id;
}

export const cancelDeployment = route({
  method: 'post',
  path: '/deployments/{job_id}/cancel',
  summary: 'Stop a deployment; tenants that have the version keep it',
  reply: deploymentReply,
  handle: (request) =>
    steer(request, 'cancelled', ['pending', 'running'], async (transaction, { id }) => {
      await transaction
        .updateTable('deployments')
        .set({ status: 'cancelled', finished_at: new Date() })
        .where('id', '=', id)
        .execute();
    }),
});

async function steer(
  request: ProjectRequest<unknown, unknown, 'job_id'>,
  done: 'retried' | 'cancelled',
  from: Deployment['status'][],
  change: (transaction: Catalog, deployment: DeploymentRow) => Promise<void>,
): Promise<z.infer<typeof deploymentReply>> {
  const { services, project, params } = request;
  const deployment = await requireDeployment(services.catalog, project.id, params.job_id);
  return services.catalog.transaction().execute(async (transaction) => {
    // In the order in which a withdrawal takes them.
    await lockTenantList(transaction, deployment.workspace_id);
    const locked = transaction
      .selectFrom('deployments')
      .select('status')
      .where('id', '=', deployment.id)
      .forNoKeyUpdate();
    const { status } = (await locked.executeTakeFirst()) ?? deployment;
    if (!from.includes(status)) {
      throw new ApiError(
        'conflict',
        `This deployment is ${status}; only one that is ${from.join(' or ')} can be ${done}.`,
      );
    }
    await change(transaction, deployment);
    await audit(transaction, request, `deployment.${done}`, { job_id: deployment.id, blueprint: deployment.blueprint });
    return describeDeployment(await requireDeployment(transaction, project.id, deployment.id));
  });
}

export const listTenantDeployments = route({
  method: 'get',
  path: '/tenants/{id}/deployments',
  summary: 'List the deployments to a tenant, newest first',
  reach: 'tenant',
  query: pageQuery,
  reply: pageReply.extend({
    deployments: z.array(
      z.object({
        job_id: z.string(),
        blueprint_id: z.string(),
        version: z.string(),
        status: z.enum(['pending', 'deferred', 'completed', 'failed', 'skipped', 'cancelled']),
        error: z.string().optional(),
        created_at: timestamp,
        finished_at: timestamp.nullable(),
      }),
    ),
  }),
  async handle(request) {
    const tenant = await requireTenant(request, request.params.id);
    const turns = request.services.catalog
      .selectFrom('deployment_tenants as turn')
      .innerJoin('deployments', 'deployments.id', 'turn.deployment_id')
      .innerJoin('workspaces', 'workspaces.id', 'workspace_id')
      .select(['deployments.id as job_id', 'name as blueprint_id', 'version', 'deployments.created_at'])
      .select(['turn.status', 'deployments.status as overall', 'error', 'turn.finished_at'])
      .where('tenant_id', '=', tenant.id)
      .where('dry_run', '=', false);
    const { rows, page } = await paginate(turns, request.query, NEWEST_FIRST, 'desc');
    const deployments = rows.map(({ overall, version, error, status, ...turn }) => ({
      ...turn,
      version: versionName(version),
      status: overall === 'cancelled' && !turn.finished_at ? overall : status,
      error: error ?? undefined,
    }));
    return { ...page, deployments };
  },
});
