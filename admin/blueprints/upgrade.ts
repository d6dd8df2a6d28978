import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { RouteSettings } from '../../shared/catalog/route-settings.js';
import type { SkipReason } from '../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase, TenantStatus } from '../../shared/catalog/tables/core.js';
import { KeyedSemaphore } from '../../shared/concurrency.js';
import { messageOf } from '../../shared/errors.js';
import { failedAs, isOutage } from '../engine/errors.js';
import type { Progress, SchemaSession } from '../engine/schema.js';
import { StepFailure } from '../engine/schema.js';
import { awaitsFailover } from '../jobs/failover.js';
import { allowTempObjects } from '../servers/databases.js';
import { findDatabases } from '../servers/store.js';
import { nodeState, type Services } from '../services.js';
import { type Goal, planUpgrade, type Stop } from './goal.js';
import { firstSteps } from './phrases.js';
import { withSession } from './session.js';
import { versionName } from './version-name.js';

const INTERRUPT_CHECK_MS = 250;
/** A cancel that falls between two statements does nothing. The pause lets one that worked clean up. */
const INTERRUPT_AGAIN_MS = 5_000;
const UNREACHABLE_TRIES = 3;
const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 2_000;

/** One tenant's database of one blueprint. */
export interface TenantTarget {
  tenant_id: string;
  name: string;
  status: TenantStatus;
  workspace_id: string;
  blueprint: string;
  route_id: string;
  version: number;
  version_held: boolean;
  settings: Partial<RouteSettings>;
  own_settings: Partial<RouteSettings>;
  database: PlacedDatabase | undefined;
}

export interface UpgradeResult {
  target: TenantTarget;
  status: 'completed' | 'deferred' | 'failed' | 'skipped';
  skipReason?: SkipReason;
  /** The version that its database has now, if that could be read. */
  version?: number;
  /** The settings that its route is due. */
  settings?: Partial<RouteSettings>;
  failure?: unknown;
  /** It failed, but had committed something first. */
  advanced?: boolean;
  /** It failed, and stands here, which may be between two versions. */
  stoppedAt?: Progress;
}

type PlacedTarget = TenantTarget & { database: PlacedDatabase };

/** A tenant's database, and the one session that may now change its schema. */
export interface LockedSchema {
  target: PlacedTarget;
  session: SchemaSession;
  progress: Progress;
}

/** Other work on a locked schema, in this order. Each may be repeated after a busy or lost connection. */
export interface UpgradeHooks {
  /** Takes it off a withdrawn version. */
  goBack?(locked: LockedSchema): Promise<Progress>;
  /** Called only if it is about to change. */
  backUp?(locked: LockedSchema): Promise<void>;
  /** Takes it past the goal's versions that need a command. */
  runCommand?(locked: LockedSchema): Promise<Progress>;
}

type MayChange = (status: TenantStatus) => Promise<boolean>;

const serverTurns = nodeState(() => new KeyedSemaphore());

export async function findTargets(
  catalog: Catalog,
  by: 'tenant_id' | 'workspace_id',
  id: string,
): Promise<TenantTarget[]> {
  const rows = await catalog
    .selectFrom('tenant_databases as used')
    .innerJoin('tenants', 'tenants.id', 'used.tenant_id')
    .innerJoin('routes', 'routes.id', 'used.route_id')
    .innerJoin('workspaces', 'workspaces.id', 'used.workspace_id')
    .select([
      'tenant_id',
      'workspace_id',
      'route_id',
      'version',
      'tenants.name',
      'status',
      'routes.settings',
      'database_id',
    ])
    .select(['version_held', 'own_settings', 'workspaces.name as blueprint'])
    .where(by, '=', id)
    .execute();
  const ids = rows.map((row) => row.database_id);
  const databases = await findDatabases(catalog, (eb) => eb('id', '=', sql<string>`ANY(${ids}::uuid[])`));
  const byId = new Map(databases.map((database) => [database.id, database]));
  return rows.map(({ database_id, ...row }) => ({ ...row, database: byId.get(database_id ?? '') }));
}

/**
 * Takes one tenant to a goal. It is deferred if it has another database by now, or a status that `mayChange` refuses,
 * or if the goal has been withdrawn. The catalog is not written: pass the outcome to `recordOutcomes`.
 */
export async function upgradeTenant(
  services: Services,
  target: TenantTarget,
  goal: Goal,
  mayChange: MayChange,
  hooks: UpgradeHooks = {},
): Promise<UpgradeResult> {
  const { database } = target;
  if (!database || !(await mayChange(target.status))) return { target, status: 'deferred' };
  const { deployConcurrency, deployPatienceMs } = services.config;
  // Clients' backends come first: the control plane has only what the server's budget leaves over.
  const lanes = Math.min(deployConcurrency, Math.ceil(database.server.max_backends / 8));
  // A user's command may take hours, which other blueprints' deployments must not wait for.
  const queue = hooks.runCommand ? `${database.server_id} ${target.workspace_id}` : database.server_id;
  let deadline: number | undefined;
  let version: number | undefined;
  for (let tries = 1; ; tries++) {
    const outcome = await serverTurns(services).take(queue, lanes, () => {
      deadline ??= performance.now() + deployPatienceMs;
      return attempt(services, { ...target, database }, goal, mayChange, hooks).catch(
        (failure: unknown): UpgradeResult => ({ target, status: 'failed', failure }),
      );
    });
    services.checkpoint();
    version = outcome?.version ?? version;
    if (outcome && outcome.status !== 'failed') return outcome;
    if (!(await stillDue(services.catalog, target, goal, mayChange))) return { target, status: 'deferred', version };
    if (outcome?.advanced) deadline = performance.now() + deployPatienceMs;
    if (outcome) {
      const busy = failedAs(outcome.failure, 'busy') && performance.now() < (deadline ?? 0);
      const mayComeBack =
        isOutage(outcome.failure) &&
        ((await awaitsFailover(services, database.server_id, database.server)) || tries < UNREACHABLE_TRIES);
      if (!busy && !mayComeBack) return { ...outcome, version };
    }
    await sleep(Math.min(FIRST_PAUSE_MS * 2 ** tries, LONGEST_PAUSE_MS), undefined, { signal: services.signal });
  }
}

/** Undefined while another session holds the schema. */
async function attempt(
  services: Services,
  target: PlacedTarget,
  goal: Goal,
  mayChange: MayChange,
  hooks: UpgradeHooks,
): Promise<UpgradeResult | undefined> {
  const { database } = target;
  const outcome = await withSession(services, database, async (session): Promise<UpgradeResult | undefined> => {
    const progress = await session.tryLock();
    if (!progress) return undefined;
    const due = await stillDue(services.catalog, target, goal, mayChange);
    if (!due) return { target, status: 'deferred' };
    if (due.version_held && goal.version > due.version && !goal.dryRun) {
      return { target, status: 'skipped', skipReason: 'held' };
    }
    const stopWatching = interruptWhen(session, async () => !(await mayChange(target.status)));
    try {
      const stop = await advance(services, { target, session, progress }, goal, hooks).finally(stopWatching);
      return { target, status: stop.skipReason ? 'skipped' : 'completed', ...stop };
    } catch (failure) {
      const reached = await session.readProgress();
      const { version, stepsDone } = reached;
      const advanced = version > progress.version || stepsDone > progress.stepsDone;
      return { target, status: 'failed', failure, version, advanced, stoppedAt: reached };
    }
  });
  const allowsTemp = target.own_settings.allow_temp_objects ?? outcome?.settings?.allow_temp_objects ?? false;
  if (outcome?.settings && allowsTemp !== (target.settings.allow_temp_objects ?? false)) {
    await allowTempObjects(services, database, allowsTemp);
  }
  return outcome;
}

async function advance(services: Services, locked: LockedSchema, goal: Goal, hooks: UpgradeHooks): Promise<Stop> {
  const { session } = locked;
  const options = { lockTimeoutMs: services.config.deployLockTimeoutMs, dryRun: goal.dryRun };
  const progress = (await hooks.goBack?.(locked)) ?? locked.progress;
  const { versions, ...stop } = planUpgrade(goal, progress);
  if (goal.dryRun) {
    await session.apply(progress, versions, options);
    return { version: progress.version, skipReason: stop.skipReason };
  }
  const runCommand = stop.skipReason === 'needs_run' ? hooks.runCommand : undefined;
  if (versions.length > 0 || runCommand) await hooks.backUp?.(locked);
  await session.apply(progress, versions, options);
  return runCommand ? advance(services, { ...locked, progress: await runCommand(locked) }, goal, {}) : stop;
}

/** Cancels the session's statement as soon as `isDue` says so. The result ends the watch. */
function interruptWhen(session: SchemaSession, isDue: () => Promise<boolean>): () => Promise<void> {
  let checks = Promise.resolve();
  let interruptedAt = -Infinity;
  const check = async (): Promise<void> => {
    if (performance.now() - interruptedAt < INTERRUPT_AGAIN_MS || !(await isDue())) return;
    interruptedAt = performance.now();
    await session.interrupt();
  };
  const timer = setInterval(() => {
    checks = checks.then(check).catch(() => {});
  }, INTERRUPT_CHECK_MS);
  return async () => {
    clearInterval(timer);
    await checks;
  };
}

/** How the catalog has the database now, unless it may no longer be changed. */
async function stillDue(
  catalog: Catalog,
  target: TenantTarget,
  goal: Goal,
  mayChange: MayChange,
): Promise<Pick<TenantTarget, 'version' | 'version_held'> | undefined> {
  const { rows } = await sql<Pick<TenantTarget, 'status' | 'version' | 'version_held'>>`
    SELECT (SELECT status FROM tenants WHERE id = tenant_id), version, version_held FROM tenant_databases
    WHERE route_id = ${target.route_id} AND (SELECT database_id FROM routes WHERE id = route_id) = ${target.database?.id}
      AND NOT EXISTS (SELECT FROM blueprint_versions
        WHERE workspace_id = ${target.workspace_id} AND number = ${goal.version} AND withdrawn_at IS NOT NULL)`.execute(
    catalog,
  );
  const [now] = rows;
  return now && (await mayChange(now.status)) ? now : undefined;
}

/**
 * Makes the catalog follow the tenants' own records, and has proxies forget what they knew of their schemas.
 * An outcome for a database that was replaced meanwhile comes back as deferred.
 */
export async function recordOutcomes(transaction: Catalog, outcomes: UpgradeResult[]): Promise<UpgradeResult[]> {
  const reached = outcomes.flatMap(({ target: { route_id, database }, version, settings, skipReason }) => {
    const hold = skipReason === 'needs_run' && settings !== undefined;
    return version === undefined ? [] : { route_id, database_id: database?.id, version, settings, hold };
  });
  const { rows } = await sql<{ route_id: string }>`
    WITH reached AS (
      UPDATE routes SET schema_epoch = schema_epoch + 1, settings = coalesce(given.settings, routes.settings)
      FROM json_to_recordset(${JSON.stringify(reached)})
        given (route_id uuid, database_id uuid, version int, settings jsonb, hold boolean)
      WHERE routes.id = given.route_id AND routes.database_id = given.database_id
      RETURNING given.route_id, given.version, given.hold)
    UPDATE tenant_databases used SET version = reached.version, version_held = version_held OR hold
    FROM reached WHERE used.route_id = reached.route_id
    RETURNING used.route_id`.execute(transaction);
  const current = new Set(rows.map((row) => row.route_id));
  return outcomes.map((outcome) =>
    outcome.status === 'completed' && !current.has(outcome.target.route_id)
      ? { ...outcome, status: 'deferred' }
      : outcome,
  );
}

/** Why it failed, and where that has left it. */
export function describeOutcome({ failure, stoppedAt }: UpgradeResult): string {
  if (!stoppedAt?.stepsDone) return describeFailure(failure);
  const { version, stepsDone, partOf = version + 1 } = stoppedAt;
  return `${describeFailure(failure)}; ${versionName(partOf)} is partly applied, as the tenant keeps its ${firstSteps(stepsDone)}, and a retry goes on from there`;
}

export function describeFailure(failure: unknown): string {
  if (isOutage(failure)) return 'its server cannot be reached';
  return failure instanceof StepFailure ? failure.describe() : messageOf(failure);
}
