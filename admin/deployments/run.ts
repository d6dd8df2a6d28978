import { setTimeout as sleep } from 'node:timers/promises';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Deployment } from '../../shared/catalog/tables/blueprints.js';
import { SERVING_STATUSES, type TenantStatus } from '../../shared/catalog/tables/core.js';
import { type Goal, readGoal } from '../blueprints/goal.js';
import { backUpBeforeDeploying } from '../blueprints/pre-deploy-backup.js';
import {
  findTargets,
  recordOutcomes,
  type TenantTarget,
  type UpgradeHooks,
  type UpgradeResult,
  upgradeTenant,
} from '../blueprints/upgrade.js';
import type { Job } from '../jobs/job.js';
import type { Services } from '../services.js';
import { type Command, commandOf } from './command/on-tenants.js';
import { finishDeployment } from './finish.js';
import { Journal } from './journal.js';
import { beginRollout } from './store.js';
import { finishWithdrawals } from './withdrawal.js';

/** Over all servers. Each server has a bound of its own. */
const TENANTS_AT_ONCE = 64;
const CANCEL_CHECK_MS = 100;
const MOVE_CHECK_MS = 500;

interface Wave {
  deployment: Deployment;
  goal: Goal;
  isRunning(): Promise<boolean>;
  command: Command | undefined;
}

/** Runs a blueprint's withdrawals and deployments one after another, oldest first. Its key is the workspace's id. */
export const runDeployments: Job<{ workspaceId: string }> = {
  name: 'deployments.run',
  tries: Infinity,
  async run(services, { workspaceId }): Promise<void> {
    for (;;) {
      await finishWithdrawals(services, workspaceId);
      const deployment = await startNext(services.catalog, workspaceId);
      if (!deployment) return;
      await deploy(services, deployment);
    }
  },
};

function startNext(catalog: Catalog, workspaceId: string): Promise<Deployment | undefined> {
  const oldest = catalog
    .selectFrom('deployments')
    .select('id')
    .where('workspace_id', '=', workspaceId)
    .where('status', 'in', ['pending', 'running'])
    .where('waiting', '=', false)
    .orderBy('created_at')
    .limit(1)
    .forNoKeyUpdate();
  return catalog
    .updateTable('deployments')
    .set({ status: 'running' })
    .where('id', '=', oldest)
    .returningAll()
    .executeTakeFirst();
}

async function deploy(services: Services, deployment: Deployment): Promise<void> {
  const { catalog } = services;
  const goal = await goalOf(catalog, deployment);
  const isRunning = watchRunning(catalog, deployment.id);
  const command = deployment.dry_run ? undefined : await commandOf(services, deployment, isRunning);
  const wave = { deployment, goal, isRunning, command };
  const canariesPassed = deployment.canary === 0 || (await runWave(services, wave, deployment.canary, 0));
  if (canariesPassed && (await isRunning())) {
    if (deployment.to_all && !deployment.dry_run && !deployment.rollout_begun) {
      await catalog.transaction().execute((transaction) => beginRollout(transaction, deployment));
    }
    await runWave(services, wave, undefined, deployment.max_failures ?? Infinity);
  }
  // Whoever sees it completed must not meet a proxy that still has the old schema or settings in mind.
  await services.changes.applied();
  await catalog.transaction().execute((transaction) => finishDeployment(transaction, deployment));
}

async function goalOf(catalog: Catalog, { workspace_id, version, dry_run, draft_steps }: Deployment): Promise<Goal> {
  if (!draft_steps) return { ...(await readGoal(catalog, workspace_id, version)), dryRun: dry_run };
  const goal = await readGoal(catalog, workspace_id, version - 1);
  return { ...goal, version, versions: [...goal.versions, { number: version, steps: draft_steps }], dryRun: true };
}

/** Once false, it stays so: a deployment that is cancelled and retried starts afresh. */
function watchRunning(catalog: Catalog, id: string): () => Promise<boolean> {
  const read = catalog.selectFrom('deployments').select('id').where('id', '=', id).where('status', '=', 'running');
  let answer = Promise.resolve(true);
  let askedAt = 0;
  return () => {
    if (performance.now() - askedAt < CANCEL_CHECK_MS) return answer;
    askedAt = performance.now();
    answer = answer.then(async (running) => running && (await read.executeTakeFirst()) !== undefined);
    return answer;
  };
}

/** Deploys to the pending among the first `count` tenants. False if more than `tolerated` of those have failed, or its command's runner has gone. */
async function runWave(services: Services, wave: Wave, count: number | undefined, tolerated: number): Promise<boolean> {
  const { catalog } = services;
  const { deployment, isRunning, command } = wave;
  const listed = catalog
    .selectFrom('deployment_tenants')
    .select(['tenant_id', 'status'])
    .where('deployment_id', '=', deployment.id);
  const turns = (await listed.orderBy('position').execute()).slice(0, count);
  const targets = new Map(
    (await findTargets(catalog, 'workspace_id', deployment.workspace_id)).map((each) => [each.tenant_id, each]),
  );
  const waiting = turns
    .flatMap(({ tenant_id, status }) => (status === 'pending' && targets.get(tenant_id)) || [])
    .values();
  const journal = new Journal(catalog, deployment.id);

  // No more tenants are under way than may still fail, so the limit on failures is exact.
  let allowance = tolerated + 1 - turns.filter(({ status }) => status === 'failed').length;
  let lanes = Math.max(0, Math.min(command?.parallel ?? TENANTS_AT_ONCE, allowance));
  const lane = async (): Promise<void> => {
    for (const target of waiting) {
      const outcome = await takeTurn(services, wave, target);
      if (!outcome) {
        allowance = 0;
        break;
      }
      const running = await isRunning();
      // One that a cancellation cut short stays pending, but may have got some of the versions that it lacked.
      if (running || outcome.status !== 'deferred') journal.add(outcome);
      else await recordOutcomes(catalog, [outcome]);
      if (outcome.status === 'failed') allowance--;
      if (!running || lanes > allowance) break;
    }
    lanes--;
  };
  const ends = await Promise.allSettled(Array.from({ length: lanes }, lane));
  await journal.flush();
  for (const end of ends) if (end.status === 'rejected') throw end.reason;
  return allowance > 0;
}

/** Undefined if its command's runner has gone. */
async function takeTurn(services: Services, wave: Wave, listed: TenantTarget): Promise<UpgradeResult | undefined> {
  const { deployment, goal, isRunning, command } = wave;
  const mayChange = async (status: TenantStatus): Promise<boolean> => status === 'ready' && isRunning();
  const hooks = { backUp: deployment.backup ? backUpOnce(services, deployment) : undefined, runCommand: command?.run };
  if (!command) return upgradeTenant(services, listed, goal, mayChange, hooks);
  // Catching up cannot run a command, so the turn of a tenant that is being moved lasts until it has arrived.
  for (
    let target = listed;
    await command.hasRunner();
    await sleep(MOVE_CHECK_MS, undefined, { signal: services.signal })
  ) {
    const outcome = await upgradeTenant(services, target, goal, mayChange, hooks);
    if (outcome.status !== 'deferred' || !(await isRunning())) return outcome;
    const targets = await findTargets(services.catalog, 'tenant_id', target.tenant_id);
    const now = targets.find(({ route_id }) => route_id === listed.route_id);
    if (!now || !SERVING_STATUSES.includes(now.status)) return outcome;
    target = now;
  }
  return undefined;
}

/** A tenant whose tables are busy is tried many times, and must not be dumped for each. */
function backUpOnce(services: Services, { id }: Deployment): UpgradeHooks['backUp'] {
  let backup: Promise<void> | undefined;
  return ({ target, progress }) => (backup ??= backUpBeforeDeploying(services, target, progress, [id]));
}
