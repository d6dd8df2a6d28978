import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { PlacedDatabase } from '../../shared/catalog/tables/core.js';
import { isOutage } from '../engine/errors.js';
import { allowTempObjects } from '../servers/databases.js';
import type { Services } from '../services.js';
import { planUpgrade, readGoal, type Stop, WHY_SKIPPED } from './goal.js';
import { backUpBeforeDeploying } from './pre-deploy-backup.js';
import { withSchemaLock } from './session.js';
import {
  describeOutcome,
  findTargets,
  recordOutcomes,
  type TenantTarget,
  type UpgradeHooks,
  type UpgradeResult,
  upgradeTenant,
} from './upgrade.js';
import { versionName } from './version-name.js';
import { releasedVersion } from './versions.js';

/** A turn that the tenant is still due: it could not be changed then, or had first to be rolled back. */
const MISSED = sql<boolean>`(turn.status = 'deferred' OR turn.skip_reason IS NOT DISTINCT FROM 'ahead')`;

/**
 * For a tenant's database that no route points to yet, such as a restored one. It throws if a step fails, and stops
 * before a version that takes a command. Once the route points to it, `catchUpTenant` records that and holds it.
 */
export async function catchUpDatabase(
  services: Services,
  database: PlacedDatabase,
  workspaceId: string,
  version: number,
): Promise<Stop> {
  const goal = await readGoal(services.catalog, workspaceId, version);
  const stop = await withSchemaLock(services, database, async (session, progress) => {
    const { versions, ...stop } = planUpgrade(goal, progress);
    await session.apply(progress, versions);
    return stop;
  });
  if (stop.settings?.allow_temp_objects) await allowTempObjects(services, database, true);
  return stop;
}

/**
 * Brings a tenant to every version that was deployed while it could not take it, and resolves to warnings about those
 * that it did not get. If its rows reject one, that deployment has failed for it, and this does not throw: the rows
 * can only be mended once it serves again.
 */
export async function catchUpTenant(services: Services, tenantId: string): Promise<string[]> {
  const { catalog } = services;
  const warnings: string[] = [];
  let again = false;
  for (const target of await findTargets(catalog, 'tenant_id', tenantId)) {
    if (!target.database) continue;
    const { version, wantBackup } = await versionDue(catalog, target);
    const goal = await readGoal(catalog, target.workspace_id, version);
    const backUp: UpgradeHooks['backUp'] = ({ progress }) =>
      backUpBeforeDeploying(services, target, progress, wantBackup);
    const outcome = await upgradeTenant(services, target, goal, async () => true, wantBackup[0] ? { backUp } : {});
    const [recorded] = await catalog.transaction().execute(async (transaction) => {
      const outcomes = await recordOutcomes(transaction, [outcome]);
      if (outcomes[0]?.status !== 'deferred' && outcome.version !== undefined)
        await settleMissed(transaction, outcome, goal.version);
      return outcomes;
    });
    if (outcome.status === 'failed' && (outcome.version === undefined || isOutage(outcome.failure)))
      throw outcome.failure;
    warnings.push(...shortfall(outcome, goal.version));
    again ||= recorded?.status === 'deferred';
  }
  return again ? catchUpTenant(services, tenantId) : warnings;
}

function shortfall(outcome: UpgradeResult, goal: number): string[] {
  const { target, status, version = target.version, skipReason } = outcome;
  const stays = `Its database of "${target.blueprint}" is at version ${versionName(version)}`;
  if (status === 'failed') {
    return [`${stays}, not ${versionName(goal)}: ${describeOutcome(outcome)}. Mend that, and deploy to it again.`];
  }
  const reason = skipReason ?? (target.version_held ? 'held' : undefined);
  return reason && reason !== 'past' ? [`${stays}: ${WHY_SKIPPED[reason]}.`] : [];
}

/** With the deployments that it has missed and that want it backed up first. */
export async function versionDue(
  catalog: Catalog,
  target: Pick<TenantTarget, 'tenant_id' | 'workspace_id' | 'version' | 'version_held'>,
): Promise<{ version: number; wantBackup: string[] }> {
  const { tenant_id, workspace_id, version } = target;
  if (target.version_held) return { version, wantBackup: [] };
  const released = await releasedVersion(catalog, workspace_id);
  const turns = await catalog
    .selectFrom('deployment_tenants as turn')
    .innerJoin('deployments as d', 'd.id', 'turn.deployment_id')
    .select(['d.id', 'version', 'backup', sql<boolean>`${MISSED} AND d.status <> 'cancelled'`.as('missed')])
    .where('tenant_id', '=', tenant_id)
    .where('workspace_id', '=', workspace_id)
    .where('dry_run', '=', false)
    .execute();
  const missed = turns.filter((turn) => turn.missed);
  // A tenant that was still being created is in no deployment's list.
  const wasListed = turns.some((turn) => turn.version >= released);
  return {
    version: Math.max(version, wasListed ? 0 : released, ...missed.map((turn) => turn.version)),
    wantBackup: missed.filter(({ backup }) => backup).map(({ id }) => id),
  };
}

/** Gives the turns that the tenant missed their outcome. */
async function settleMissed(transaction: Catalog, outcome: UpgradeResult, goal: number): Promise<void> {
  const { target, version, failure, skipReason } = outcome;
  await sql`
    WITH missed AS (
      SELECT d.id, CASE
          WHEN (SELECT withdrawn_at FROM blueprint_versions WHERE workspace_id = d.workspace_id AND number = d.version)
            IS NOT NULL THEN 'withdrawn'
          WHEN ${skipReason === 'ahead'} THEN 'ahead'
          WHEN d.version <= ${version} THEN 'completed'
          WHEN d.version <= ${goal} THEN ${skipReason ?? 'failed'}
          WHEN ${target.version_held} THEN 'held' END AS result
      FROM deployment_tenants turn JOIN deployments d ON d.id = turn.deployment_id
      WHERE d.workspace_id = ${target.workspace_id} AND NOT d.dry_run AND turn.tenant_id = ${target.tenant_id} AND ${MISSED}
    ), settled AS (
      UPDATE deployment_tenants turn SET finished_at = now(),
        status = CASE WHEN result IN ('completed', 'failed') THEN result ELSE 'skipped' END,
        skip_reason = CASE WHEN result NOT IN ('completed', 'failed') THEN result END,
        error = CASE WHEN result = 'failed' THEN ${failure ? describeOutcome(outcome) : null} END
      FROM missed WHERE turn.deployment_id = missed.id AND turn.tenant_id = ${target.tenant_id} AND result IS NOT NULL)
    UPDATE deployments SET status = 'failed'
    WHERE status = 'completed' AND id IN (SELECT id FROM missed WHERE result = 'failed')`.execute(transaction);
}

/**
 * Waits for any schema change that is running on a tenant, and keeps others off its present databases during `work`.
 * Deployments pass over a tenant that is not `ready`; call `catchUpTenant` afterwards.
 */
export async function withoutDeployments<Result>(
  services: Services,
  tenantId: string,
  work: () => Promise<Result>,
): Promise<Result> {
  const targets = await findTargets(services.catalog, 'tenant_id', tenantId);
  const hold = ([database, ...rest]: PlacedDatabase[]): Promise<Result> =>
    database ? withSchemaLock(services, database, () => hold(rest)) : work();
  return hold(targets.sort((a, b) => a.route_id.localeCompare(b.route_id)).flatMap(({ database }) => database ?? []));
}
