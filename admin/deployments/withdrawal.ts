import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import type { TenantStatus, Workspace } from '../../shared/catalog/tables/core.js';
import { AT_REST } from '../../shared/catalog/tables/core.js';
import type { Withdrawal, WithdrawalResults } from '../../shared/catalog/tables/rollouts.js';
import { mapLimited } from '../../shared/concurrency.js';
import { readGoal, versionBegun } from '../blueprints/goal.js';
import { firstSteps, listDifferences } from '../blueprints/phrases.js';
import {
  describeFailure,
  findTargets,
  type LockedSchema,
  recordOutcomes,
  type TenantTarget,
  type UpgradeResult,
  upgradeTenant,
} from '../blueprints/upgrade.js';
import { versionName } from '../blueprints/version-name.js';
import type { EarlierVersion, Progress } from '../engine/schema.js';
import { engineOf } from '../engine.js';
import type { Services } from '../services.js';

const TENANTS_AT_ONCE = 32;
const BUSY_PAUSE_MS = 500;

/** Takes tenants off the blueprint's withdrawn versions. It runs in the deployments' job, so none of those interferes. */
export async function finishWithdrawals(services: Services, workspaceId: string): Promise<void> {
  const { catalog } = services;
  const open = catalog.selectFrom('withdrawals').selectAll().where('workspace_id', '=', workspaceId);
  for (const withdrawal of await open.where('results', 'is', null).orderBy('version', 'desc').execute()) {
    const workspaces = catalog.selectFrom('workspaces').selectAll();
    const results = await takeBack(
      services,
      await workspaces.where('id', '=', workspaceId).executeTakeFirstOrThrow(),
      withdrawal,
    );
    await services.changes.applied();
    const row = catalog.updateTable('withdrawals').where('workspace_id', '=', workspaceId);
    await row.set({ results }).where('version', '=', withdrawal.version).execute();
  }
}

async function takeBack(services: Services, workspace: Workspace, withdrawal: Withdrawal): Promise<WithdrawalResults> {
  const { catalog, config } = services;
  const { version, previous, way_back } = withdrawal;
  // No version is applied on the way, so one that lags further behind stays where it is.
  const goal = { ...(await readGoal(catalog, workspace.id, previous)), versions: [] };
  const compare = engineOf(workspace).schema.versions.comparer(services, workspace);
  const forward = await catalog
    .selectFrom('blueprint_versions')
    .select(['number', 'steps'])
    .where('workspace_id', '=', workspace.id)
    .where('number', '=', version)
    .executeTakeFirstOrThrow();
  const turns = await catalog
    .selectFrom('deployment_tenants')
    .innerJoin('deployments', 'deployments.id', 'deployment_id')
    .select(['tenant_id', sql<boolean>`bool_or(command_begun)`.as('commanded')])
    .where('workspace_id', '=', workspace.id)
    .where('version', '=', version)
    .where('dry_run', '=', false)
    .groupBy('tenant_id')
    .execute();
  const commanded = new Map(turns.map((turn) => [turn.tenant_id, turn.commanded]));
  const hadIt = new Set<string>();

  const leave = async ({ target, session, progress }: LockedSchema): Promise<Progress> => {
    const begun = versionBegun(progress);
    if (begun > version || (begun < version && !(begun === previous && commanded.get(target.tenant_id))))
      return progress;
    const earlier: EarlierVersion = {
      version: previous,
      compare: (shape) => compare(previous, target.database.server, shape),
    };
    if (begun < version) {
      if ((await earlier.compare((await session.readShape()).shape)).length === 0) return progress;
      // A command that failed midway has left a part of the version, which no record shows yet.
      await session.record(version);
    }
    hadIt.add(target.tenant_id);
    if (way_back.obstacle) throw new Error(way_back.obstacle);
    const done = progress.stepsDone || Infinity;
    const steps = way_back.steps.filter(({ undoes = 0 }) => undoes < done);
    const differences = await session.goBack(steps, earlier, config.deployLockTimeoutMs, forward);
    if (differences.length === 0) return { version: previous, stepsDone: 0 };
    throw new Error(`its schema would not be that of ${versionName(previous)}: ${listDifferences(differences)}`);
  };

  const deadline = performance.now() + config.deployPatienceMs;
  const atRest = async (status: TenantStatus): Promise<boolean> => AT_REST.includes(status);
  const visit = async (target: TenantTarget): Promise<UpgradeResult> => {
    const outcome = await upgradeTenant(services, target, goal, atRest, { goBack: leave });
    const [recorded = outcome] = await recordOutcomes(catalog, [outcome]);
    if (recorded.status !== 'deferred' || target.version < version || performance.now() > deadline) return recorded;
    await sleep(BUSY_PAUSE_MS, undefined, { signal: services.signal });
    const now = (await findTargets(catalog, 'tenant_id', target.tenant_id)).find(
      (each) => each.route_id === target.route_id,
    );
    return now && hasOrGetsDatabase(now) ? visit(now) : { ...recorded, version: previous };
  };

  const targets = await findTargets(catalog, 'workspace_id', workspace.id);
  const touched = targets.filter(
    (target) => hasOrGetsDatabase(target) && (target.version >= version || commanded.has(target.tenant_id)),
  );
  const results: WithdrawalResults = { reverted: [], ahead: [] };
  for (const outcome of await mapLimited(
    touched.sort((a, b) => (a.name < b.name ? -1 : 1)),
    TENANTS_AT_ONCE,
    visit,
  )) {
    const { target, status, version: now = target.version } = outcome;
    const had = hadIt.has(target.tenant_id) || target.version >= version;
    if (now >= version || (had && status === 'failed'))
      results.ahead.push({ name: target.name, why: whyAhead(outcome) });
    else if (had) results.reverted.push(target.name);
  }
  return results;
}

function hasOrGetsDatabase({ database, status }: TenantTarget): boolean {
  return database !== undefined || status === 'provisioning';
}

function whyAhead({ status, failure, target, stoppedAt }: UpgradeResult): string {
  if (status === 'deferred') return `it was ${target.status} all the while`;
  if (status !== 'failed') return 'it still has a later version, which was withdrawn before';
  if (!stoppedAt?.stepsUndone) return describeFailure(failure);
  const done = `it is partly undone, by the ${firstSteps(stoppedAt.stepsUndone)} of its way back`;
  return `${describeFailure(failure)}; ${done}, and goes on from there if you withdraw again with the same beginning`;
}
