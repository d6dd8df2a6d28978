import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { isUnreachable } from '../../shared/errors.js';
import { connectDatabase, type PlacedDatabase, withDatabase } from '../servers/connections.js';
import { allowTempObjects } from '../servers/databases.js';
import type { Services } from '../services.js';
import { planUpgrade, readGoal, type Stop } from './goal.js';
import { applyVersions } from './schema/apply.js';
import { lockSchema } from './schema/version-record.js';
import {
  describeFailure,
  findTargets,
  type Outcome,
  recordOutcomes,
  type TenantTarget,
  upgradeTenant,
} from './upgrade.js';
import { releasedVersion } from './versions.js';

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
  const stop = await withDatabase(services, database, 'owner', async (client) => {
    const progress = await lockSchema(client);
    const { versions, ...stop } = planUpgrade(goal, progress);
    await applyVersions(client, progress, versions);
    return stop;
  });
  if (stop.settings?.allow_temp_objects) await allowTempObjects(services, database, true);
  return stop;
}

/**
 * Brings a tenant to every version that was deployed while it could not take it. If its rows reject one, that
 * deployment has failed for it, and this does not throw: the rows can only be mended once it serves again.
 */
export async function catchUpTenant(services: Services, tenantId: string): Promise<void> {
  const { catalog } = services;
  let replaced = false;
  for (const target of await findTargets(catalog, 'tenant_id', tenantId)) {
    if (!target.database) continue;
    const goal = await readGoal(catalog, target.workspace_id, await versionDue(catalog, target));
    const outcome = await upgradeTenant(services, target, goal, async () => true);
    const [recorded] = await catalog.transaction().execute(async (transaction) => {
      const outcomes = await recordOutcomes(transaction, [outcome]);
      if (outcomes[0]?.status !== 'deferred' && outcome.version !== undefined)
        await settleDeferred(transaction, outcome, goal.version);
      return outcomes;
    });
    if (outcome.status === 'failed' && (outcome.version === undefined || isUnreachable(outcome.failure)))
      throw outcome.failure;
    replaced ||= recorded?.status === 'deferred';
  }
  if (replaced) await catchUpTenant(services, tenantId);
}

async function versionDue(catalog: Catalog, target: TenantTarget): Promise<number> {
  const { tenant_id, workspace_id, version } = target;
  if (target.version_held) return version;
  const released = await releasedVersion(catalog, workspace_id);
  const turns = await catalog
    .selectFrom('deployment_tenants as turn')
    .innerJoin('deployments', 'deployments.id', 'turn.deployment_id')
    .select(['version', 'turn.status', 'deployments.status as overall'])
    .where('tenant_id', '=', tenant_id)
    .where('workspace_id', '=', workspace_id)
    .where('dry_run', '=', false)
    .execute();
  const due = turns.filter(
    ({ status, overall }) => status === 'completed' || (status === 'deferred' && overall !== 'cancelled'),
  );
  // A tenant that was still being created is in no deployment's list.
  const wasListed = turns.some((turn) => turn.version >= released);
  return Math.max(version, wasListed ? 0 : released, ...due.map((turn) => turn.version));
}

async function settleDeferred(
  transaction: Catalog,
  { target, version, failure }: Outcome,
  goal: number,
): Promise<void> {
  await sql`
    WITH settled AS (
      UPDATE deployment_tenants turn SET finished_at = now(),
        status = CASE WHEN d.version <= ${version} THEN 'completed' ELSE 'failed' END,
        error = CASE WHEN d.version > ${version} THEN ${failure ? describeFailure(failure) : null} END
      FROM deployments d
      WHERE d.id = turn.deployment_id AND d.workspace_id = ${target.workspace_id} AND NOT d.dry_run AND d.version <= ${goal}
        AND turn.tenant_id = ${target.tenant_id} AND turn.status = 'deferred'
      RETURNING d.id, turn.status)
    UPDATE deployments SET status = 'failed'
    WHERE status = 'completed' AND id IN (SELECT id FROM settled WHERE status = 'failed')`.execute(transaction);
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
  const holders = [];
  try {
    const targets = await findTargets(services.catalog, 'tenant_id', tenantId);
    for (const { database } of targets.sort((a, b) => a.route_id.localeCompare(b.route_id))) {
      if (!database) continue;
      const holder = await connectDatabase(services, database, 'owner');
      holders.push(holder);
      await lockSchema(holder);
    }
    return await work();
  } finally {
    await Promise.all(holders.map((holder) => holder.end()));
  }
}
