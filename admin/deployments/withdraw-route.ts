import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import type { WayBack, Withdrawal, WithdrawalResults } from '../../shared/catalog/tables/rollouts.js';
import { ApiError } from '../../shared/errors.js';
import { audit } from '../audit/record.js';
import { excerpt } from '../blueprints/phrases.js';
import { changesIn, requeueVersion } from '../blueprints/queue.js';
import { changedSettings } from '../blueprints/settings.js';
import { retireTemplates } from '../blueprints/templates.js';
import { versionName } from '../blueprints/version-name.js';
import { readVersion, releasedVersion, releaseVersion } from '../blueprints/versions.js';
import { workspaceDatabase, workspaceGone, workspaceSettings } from '../blueprints/workspace-store.js';
import type { PreviousVersion } from '../engine/schema.js';
import { engineOf } from '../engine.js';
import { route } from '../http/route.js';
import { enqueue } from '../jobs/job.js';
import type { Services } from '../services.js';
import { requireBlueprint } from '../workspaces/blueprint-routes.js';
import { requireVersion } from './refusals.js';
import { runDeployments } from './run.js';
import { lockTenantList } from './store.js';

const POLL_MS = 50;
const NAMED_IN_WARNINGS = 20;

export const withdrawVersion = route({
  method: 'post',
  path: '/blueprints/{name}/versions/{version}/withdraw',
  summary: 'Withdraw the newest version, and take the tenants that have it back to the one before',
  body: z.object({
    undo: z
      .union([z.string(), z.array(z.string())])
      .nullish()
      .describe(
        "Statements that take a tenant back. Without them, the version's inverse is used where no data is lost",
      ),
  }),
  reply: z.object({
    blueprint: z.string(),
    version: z.string(),
    withdrawn: z.literal(true),
    latest: z.string(),
    reverted: z.array(z.string()).describe('The tenants that went back'),
    ahead: z.array(z.string()).describe('Those that could not. They take no version until they are rolled back'),
    warnings: z.array(z.string()),
  }),
  async handle(request) {
    const { services, params, body } = request;
    const { catalog } = services;
    const workspace = await requireBlueprint(request);
    const number = await requireVersion(catalog, workspace, params.version);
    const undo = [body.undo ?? []].flat();
    const hasUndo = undo.length > 0;
    const { previous, planned } = await requireWithdrawable(catalog, workspace, number, hasUndo);
    const way_back = planned ?? (await planWayBack(services, workspace, number, previous, undo));

    const names = { blueprint: workspace.name, version: versionName(number) };
    await catalog.transaction().execute(async (transaction) => {
      await lockTenantList(transaction, workspace.id);
      await requireWithdrawable(transaction, workspace, number, hasUndo);
      await withdraw(transaction, { workspace_id: workspace.id, version: number, previous, way_back });
      await audit(transaction, request, 'blueprint.withdrawn', { ...names, undo: hasUndo });
    });
    const { reverted, ahead } = await resultsOf(services, workspace.id, number);
    const latest = versionName((await readVersion(catalog, workspace.id)).number);
    return {
      ...names,
      withdrawn: true as const,
      latest,
      reverted,
      ahead: ahead.map(({ name }) => name),
      warnings: warningsOf(ahead),
    };
  },
});

async function planWayBack(
  services: Services,
  workspace: Workspace,
  number: number,
  previous: number,
  undo: string[],
): Promise<WayBack> {
  const { catalog } = services;
  const version = await catalog
    .selectFrom('blueprint_versions')
    .selectAll()
    .where('workspace_id', '=', workspace.id)
    .where('number', '=', number)
    .executeTakeFirstOrThrow();
  const { server } = await workspaceDatabase(catalog, workspace.id);
  const { versions } = engineOf(workspace).schema;
  const compare = versions.comparer(services, workspace);
  const place: PreviousVersion = {
    workspace,
    server,
    version: previous,
    compare: (shape) => compare(previous, server, shape),
  };
  if (undo.length > 0) return versions.planWayBack(services, place, version, { undo });
  if (version.run) return { steps: [], obstacle: 'the version was run by a command' };
  const changes = (await changesIn(catalog, workspace.id, 'sealed')).filter((change) => change.version === number);
  const data = changes.find(({ kind }) => kind === 'data');
  if (data) return { steps: [], obstacle: `the version wrote rows, by ${excerpt(data.statement)}` };
  return versions.planWayBack(services, place, version, { changes });
}

/** Resolves to the version before. One that left tenants ahead may be withdrawn again, by an undo or as `planned` then. */
async function requireWithdrawable(
  catalog: Catalog,
  workspace: Workspace,
  number: number,
  hasUndo: boolean,
): Promise<{ previous: number; planned?: WayBack }> {
  const fields = { blueprint: workspace.name, version: versionName(number) };
  const refusal = (why: string, reason: string): ApiError =>
    new ApiError('conflict', `Version ${fields.version} of "${workspace.name}" ${why}.`, { reason, ...fields });
  const standing = await catalog
    .selectFrom('blueprint_versions')
    .select('number')
    .where('workspace_id', '=', workspace.id)
    .where('withdrawn_at', 'is', null)
    .orderBy('number', 'desc')
    .execute();
  const numbers = standing.map((version) => version.number);
  if (!numbers.includes(number)) {
    const earlier = await findWithdrawal(catalog, workspace.id, number);
    const having = catalog.selectFrom('tenant_databases').select('route_id').where('workspace_id', '=', workspace.id);
    const anyAhead =
      earlier?.results?.ahead[0] ?? (await having.where('version', '=', number).limit(1).executeTakeFirst());
    if (!anyAhead || !earlier?.results || !numbers.includes(earlier.previous))
      throw refusal('is withdrawn already', 'version_withdrawn');
    const { previous, way_back } = earlier;
    if (hasUndo) return { previous };
    if (!way_back.obstacle) return { previous, planned: way_back };
    const wayOut = 'roll back the tenants that are ahead, or withdraw it with --undo (undo in the API)';
    throw refusal(`is withdrawn already, and ${way_back.obstacle}; ${wayOut}`, 'version_withdrawn');
  }
  const [newest = 0, previous] = numbers;
  if (number === 0) throw refusal('is the empty one, which cannot be withdrawn', 'first_version');
  if (number !== newest)
    throw refusal(`is not the newest; withdraw ${versionName(newest)} first`, 'not_newest_version');
  return { previous: previous ?? 0 };
}

async function withdraw(
  transaction: Catalog,
  withdrawal: Omit<Withdrawal, 'results' | 'undecided_settings'>,
): Promise<void> {
  const { workspace_id, version, previous, way_back } = withdrawal;
  if ((await releasedVersion(transaction, workspace_id)) === version)
    await releaseVersion(transaction, workspace_id, previous);
  await transaction
    .updateTable('blueprint_versions')
    .set({ withdrawn_at: sql`coalesce(withdrawn_at, now())` })
    .where('workspace_id', '=', workspace_id)
    .where('number', '=', version)
    .execute();
  await transaction
    .updateTable('deployments')
    .set({ status: 'cancelled', finished_at: sql`now()` })
    .where('workspace_id', '=', workspace_id)
    .where('version', '=', version)
    .where('status', 'in', ['pending', 'running'])
    .execute();
  await transaction
    .updateTable('workspace_changes')
    .set({ state: 'undecided' })
    .where('workspace_id', '=', workspace_id)
    .where('version', '=', version)
    .where('state', '=', 'discarded')
    .execute();
  await requeueVersion(transaction, workspace_id, version);
  await retireTemplates(transaction, workspace_id);
  await transaction
    .insertInto('withdrawals')
    .values({ ...withdrawal, undecided_settings: await settingsLeftBy(transaction, workspace_id, version, previous) })
    .onConflict((conflict) => conflict.columns(['workspace_id', 'version']).doUpdateSet({ way_back, results: null }))
    .execute();
  await enqueue(transaction, runDeployments, { workspaceId: workspace_id }, { key: workspace_id });
}

/** Those that the version changed, and that the workspace has not changed since. */
async function settingsLeftBy(
  catalog: Catalog,
  workspaceId: string,
  version: number,
  previous: number,
): Promise<string[]> {
  const { settings } = await readVersion(catalog, workspaceId, version);
  const before = await readVersion(catalog, workspaceId, previous);
  const since = changedSettings(settings, await workspaceSettings(catalog, workspaceId));
  return changedSettings(before.settings, settings).filter((name) => !since.includes(name));
}

function findWithdrawal(
  catalog: Catalog,
  workspaceId: string,
  version: number,
): Promise<Pick<Withdrawal, 'previous' | 'results' | 'way_back'> | undefined> {
  const withdrawals = catalog.selectFrom('withdrawals').select(['previous', 'results', 'way_back']);
  return withdrawals.where('workspace_id', '=', workspaceId).where('version', '=', version).executeTakeFirst();
}

/** The job goes on if the caller, or this node, does not stay for the end. */
async function resultsOf(
  { catalog, signal }: Services,
  workspaceId: string,
  version: number,
): Promise<WithdrawalResults> {
  for (;;) {
    const withdrawal = await findWithdrawal(catalog, workspaceId, version);
    if (!withdrawal) throw workspaceGone();
    if (withdrawal.results) return withdrawal.results;
    await sleep(POLL_MS, undefined, { signal });
  }
}

function warningsOf(ahead: WithdrawalResults['ahead']): string[] {
  const warnings = ahead
    .slice(0, NAMED_IN_WARNINGS)
    .map(({ name, why }) => `Tenant "${name}" could not go back: ${why}.`);
  const more = ahead.length - warnings.length;
  return more > 0 ? [...warnings, `Nor could ${more} more.`] : warnings;
}
