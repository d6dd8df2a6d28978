import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { audit } from '../audit/record.js';
import { rehearseSeal, type Sealed, sealPending } from '../blueprints/seal.js';
import { requireTenantMode } from '../blueprints/state.js';
import { versionName, versionNumber } from '../blueprints/version-name.js';
import { readVersion } from '../blueprints/versions.js';
import { route } from '../http/route.js';
import { enqueue } from '../jobs/job.js';
import { requireWorkspace } from '../workspaces/store.js';
import { deploymentReply, describeDeployment, requireDeployment } from './describe.js';
import { runDeployments } from './run.js';
import { beginRollout, enlistTenants, lockTenantList } from './store.js';

export const createDeployment = route({
  method: 'post',
  path: '/deployments',
  summary: 'Deploy a version to tenants; without one, seal what is pending first',
  status: 201,
  body: z.object({
    blueprint_id: z.string(),
    version: z.string().nullish(),
    tenant_ids: z.array(z.string()).max(10_000).nullish(),
    canary: z.int32().min(0).nullish(),
    max_failures: z.int32().min(0).nullish(),
    dry_run: z.boolean().nullish(),
  }),
  reply: z.object({ deployment: deploymentReply }),
  async handle(request) {
    const { services, project, body } = request;
    const { catalog } = services;
    const workspace = requireTenantMode(await requireWorkspace(request, body.blueprint_id));
    const chosen = body.tenant_ids?.length ? body.tenant_ids : undefined;
    const dry_run = body.dry_run ?? false;
    if (chosen) await requireTenantsOf(catalog, workspace, chosen);
    const { version, warnings, draftSteps } = body.version
      ? await existingVersion(catalog, workspace, body.version)
      : await (dry_run ? rehearseSeal(services, workspace) : sealPending(services, workspace, request));

    return catalog.transaction().execute(async (transaction) => {
      await lockTenantList(transaction, workspace.id);
      const deployment = await transaction
        .insertInto('deployments')
        .values({
          workspace_id: workspace.id,
          version,
          status: 'pending',
          to_all: !chosen,
          canary: body.canary ?? 0,
          max_failures: body.max_failures,
          dry_run,
          draft_steps: draftSteps && JSON.stringify(draftSteps),
          warnings,
        })
        .returningAll()
        .executeTakeFirstOrThrow();
      if (chosen || dry_run || deployment.canary > 0) await enlistTenants(transaction, deployment, chosen);
      else await beginRollout(transaction, deployment);
      await enqueue(transaction, runDeployments, { workspaceId: workspace.id }, { key: workspace.id });
      const details = { job_id: deployment.id, blueprint: workspace.name, version: versionName(version), dry_run };
      await audit(transaction, request, 'deployment.created', details);
      return { deployment: describeDeployment(await requireDeployment(transaction, project.id, deployment.id)) };
    });
  },
});

async function existingVersion(catalog: Catalog, workspace: Workspace, name: string): Promise<Sealed> {
  const version = versionNumber(name);
  const { number: newest } = await readVersion(catalog, workspace.id);
  if (version !== undefined && version <= newest) return { version, warnings: [] };
  throw new ApiError(
    'not_found',
    `Blueprint "${workspace.name}" has no version "${name}"; its newest is ${versionName(newest)}. ` +
      'Leave version out to seal what is pending.',
  );
}

async function requireTenantsOf(catalog: Catalog, workspace: Workspace, names: string[]): Promise<void> {
  const found = await catalog
    .selectFrom('tenant_databases')
    .innerJoin('tenants', 'tenants.id', 'tenant_id')
    .select('name')
    .where('workspace_id', '=', workspace.id)
    .where('name', '=', sql<string>`ANY(${names}::text[])`)
    .execute();
  const known = new Set(found.map(({ name }) => name));
  const unknown = names.find((name) => !known.has(name));
  if (unknown === undefined) return;
  throw new ApiError('not_found', `Blueprint "${workspace.name}" has no tenant "${unknown}"; check its id.`);
}
