import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { audit } from '../audit/record.js';
import { changesWithLosses } from '../blueprints/losses.js';
import { collectChanges } from '../blueprints/queue.js';
import { type Reviewer, readReview, requireReviewed } from '../blueprints/review.js';
import { rehearseSeal, type Sealed, type SealOptions, sealPending } from '../blueprints/seal.js';
import { requireTenantMode } from '../blueprints/state.js';
import { versionName } from '../blueprints/version-name.js';
import { nextVersionNumber, setTransactions } from '../blueprints/versions.js';
import { requireWorkspace } from '../blueprints/workspace-store.js';
import { word } from '../http/fields.js';
import { type ProjectRequest, route } from '../http/route.js';
import { enqueue } from '../jobs/job.js';
import { readTrial, requireTrialOfVersion, sealingOf } from './command/trial.js';
import { deploymentReply, describeDeployment, requireDeployment } from './describe.js';
import { requireNoCommand, requireNotWithdrawn, requireVersion } from './refusals.js';
import { runDeployments } from './run.js';
import { beginRollout, enlistTenants, lockTenantList } from './store.js';

const COMMAND_NOT_REHEARSED = 'A command cannot be rolled back, so it was tried on an empty copy and on no tenant.';

const body = z.object({
  blueprint_id: z.string(),
  version: z.string().nullish().describe('A sealed version. Tenants that are behind get each one up to it'),
  tenant_ids: z
    .array(z.string())
    .max(10_000)
    .nullish()
    .describe('Absent or empty means all. Naming a held tenant ends its hold'),
  canary: z.int32().min(0).nullish().describe('This many tenants go first. If one fails, the rest are left alone'),
  max_failures: z
    .int32()
    .min(0)
    .nullish()
    .describe(
      'Stop once more than this many have failed. At most one more is under way at a time, so 0 goes one by one',
    ),
  dry_run: z.boolean().nullish().describe('Seal nothing; run the statements on each tenant and roll them back'),
  expected_digest: z.string().max(200).nullish().describe("The diff's, as it was reviewed"),
  data_steps: word(['keep', 'dismiss']).nullish().describe('Decides those that are undecided'),
  transactions: word(['single', 'as_written']).nullish().describe('`as_written` commits where the workspace did'),
  backup: z.boolean().nullish().describe('Back each tenant up first. By default, where a change loses data'),
  runner_id: z.string().nullish().describe('A command runner whose command has succeeded on its empty copy'),
});
type DeployRequest = ProjectRequest<z.infer<typeof body>>;

export const createDeployment = route({
  method: 'post',
  path: '/deployments',
  summary: 'Deploy a version to tenants; without one, seal what is pending first',
  status: 201,
  body,
  reply: z.object({ deployment: deploymentReply }),
  async handle(request) {
    const { services, project, body } = request;
    const { catalog } = services;
    const workspace = requireTenantMode(await requireWorkspace(request, body.blueprint_id));
    const chosen = body.tenant_ids?.length ? body.tenant_ids : undefined;
    const dry_run = body.dry_run ?? false;
    if (chosen) await requireTenantsOf(catalog, workspace, chosen);
    const { version, warnings, draftSteps } = await (body.version
      ? existingVersion(request, workspace, body.version, chosen)
      : newVersion(request, workspace, chosen));
    const backup = !dry_run && (body.backup ?? (await losesData(catalog, workspace, version, chosen)));
    const withoutTenants = dry_run && Boolean(body.runner_id);

    return catalog.transaction().execute(async (transaction) => {
      await lockTenantList(transaction, workspace.id);
      await requireNotWithdrawn(transaction, workspace, version);
      if (body.transactions && !dry_run) await setTransactions(transaction, workspace.id, version, body.transactions);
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
          warnings: withoutTenants ? [...warnings, COMMAND_NOT_REHEARSED] : warnings,
          backup,
          runner_id: body.runner_id,
        })
        .returningAll()
        .executeTakeFirstOrThrow();
      if (withoutTenants) await enlistTenants(transaction, deployment, []);
      else if (chosen || dry_run || deployment.canary > 0) await enlistTenants(transaction, deployment, chosen);
      else await beginRollout(transaction, deployment);
      await enqueue(transaction, runDeployments, { workspaceId: workspace.id }, { key: workspace.id });
      const details = { job_id: deployment.id, blueprint: workspace.name, version: versionName(version), dry_run };
      await audit(transaction, request, 'deployment.created', { ...details, backup, run: Boolean(body.runner_id) });
      return { deployment: describeDeployment(await requireDeployment(transaction, project.id, deployment.id)) };
    });
  },
});

function reviewerOf({ body, caller }: DeployRequest): Reviewer {
  return { expectedDigest: body.expected_digest, isApp: caller.isApp };
}

async function newVersion(request: DeployRequest, workspace: Workspace, chosen: string[] | undefined): Promise<Sealed> {
  const { services, body } = request;
  const { catalog } = services;
  const options: SealOptions = {
    approve: (draft) => requireReviewed(draft, reviewerOf(request)),
    dataSteps: body.data_steps ?? undefined,
    transactions: body.transactions ?? 'single',
  };
  if (body.runner_id) options.run = sealingOf(workspace, await readTrial(services, workspace, body.runner_id));
  // Before sealing, so that a refusal changes nothing.
  else await requireNoCommand(catalog, workspace, await nextVersionNumber(catalog, workspace.id), chosen);
  const sealed = await (body.dry_run
    ? rehearseSeal(services, workspace, options)
    : sealPending(services, workspace, request, options));
  if (!body.runner_id) await requireNoCommand(catalog, workspace, sealed.version, chosen);
  return sealed;
}

async function existingVersion(
  request: DeployRequest,
  workspace: Workspace,
  name: string,
  chosen: string[] | undefined,
): Promise<Sealed> {
  const { services, body } = request;
  const { catalog } = services;
  const version = await requireVersion(catalog, workspace, name);
  await requireNotWithdrawn(catalog, workspace, version);
  if (typeof body.expected_digest === 'string') {
    await collectChanges(services, workspace);
    requireReviewed(await readReview(catalog, workspace), reviewerOf(request));
  }
  if (!body.runner_id) {
    await requireNoCommand(catalog, workspace, version, chosen);
    return { version, warnings: [] };
  }
  const trial = await readTrial(services, workspace, body.runner_id);
  const needed = await requireTrialOfVersion(services, workspace, trial, version);
  return { version, warnings: needed ? [] : [`No version up to ${name} takes a command, so it runs on no tenant.`] };
}

/** Whether a version that one of these tenants lacks does. */
async function losesData(
  catalog: Catalog,
  workspace: Workspace,
  version: number,
  chosen: string[] | undefined,
): Promise<boolean> {
  const { oldest } = await catalog
    .selectFrom('tenant_databases')
    .innerJoin('tenants', 'tenants.id', 'tenant_id')
    .select(sql<number | null>`min(version)`.as('oldest'))
    .where('workspace_id', '=', workspace.id)
    .where(chosen ? sql<boolean>`name = ANY(${chosen}::text[])` : sql<boolean>`NOT version_held`)
    .executeTakeFirstOrThrow();
  const changes = await changesWithLosses(catalog, workspace.id, oldest ?? version, version);
  return changes.some(({ losses }) => losses.length > 0);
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
