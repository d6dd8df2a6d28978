import { setTimeout as sleep } from 'node:timers/promises';
import { sql } from 'kysely';
import type pg from 'pg';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { RouteSettings } from '../../shared/catalog/route-settings.js';
import type { SkipReason } from '../../shared/catalog/tables/blueprints.js';
import type { TenantStatus } from '../../shared/catalog/tables/core.js';
import { Turns } from '../../shared/concurrency.js';
import { codeOf, isUnreachable, messageOf } from '../../shared/errors.js';
import { type PlacedDatabase, queryServer, withDatabase } from '../servers/connections.js';
import { allowTempObjects } from '../servers/databases.js';
import { findDatabases } from '../servers/store.js';
import { nodeState, type Services } from '../services.js';
import { type Goal, planUpgrade } from './goal.js';
import { applyVersions, rehearseVersions, StepFailure } from './schema/apply.js';
import { excerpt } from './schema/shape.js';
import { readProgress, tryLockSchema } from './schema/version-record.js';

/** A lock that was not had in time, a deadlock, a full lock table, and too many connections. */
const BUSY = ['55P03', '40P01', '53200', '53300'];
const INTERRUPT_CHECK_MS = 250;
const UNREACHABLE_TRIES = 3;
const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 2_000;

/** One tenant's database of one blueprint. */
export interface TenantTarget {
  tenant_id: string;
  name: string;
  status: TenantStatus;
  workspace_id: string;
  route_id: string;
  version: number;
  version_held: boolean;
  settings: Partial<RouteSettings>;
  database: PlacedDatabase | undefined;
}

export interface Outcome {
  target: TenantTarget;
  status: 'completed' | 'deferred' | 'failed' | 'skipped';
  skipReason?: SkipReason;
  /** The version that its database has now, if that could be read. */
  version?: number;
  /** The settings that its route is due. */
  settings?: Partial<RouteSettings>;
  failure?: unknown;
}

type MayChange = (status: TenantStatus) => Promise<boolean>;

const serverTurns = nodeState(() => new Turns());

export async function findTargets(
  catalog: Catalog,
  by: 'tenant_id' | 'workspace_id',
  id: string,
): Promise<TenantTarget[]> {
  const rows = await catalog
    .selectFrom('tenant_databases as used')
    .innerJoin('tenants', 'tenants.id', 'used.tenant_id')
    .innerJoin('routes', 'routes.id', 'used.route_id')
    .select(['tenant_id', 'workspace_id', 'route_id', 'version', 'tenants.name', 'status', 'settings', 'database_id'])
    .select('version_held')
    .where(by, '=', id)
    .execute();
  const ids = rows.map((row) => row.database_id);
  const databases = await findDatabases(catalog, (eb) => eb('id', '=', sql<string>`ANY(${ids}::uuid[])`));
  const byId = new Map(databases.map((database) => [database.id, database]));
  return rows.map(({ database_id, ...row }) => ({ ...row, database: byId.get(database_id ?? '') }));
}

/**
 * Takes one tenant to a goal. It is deferred if it has another database by now, or a status that `mayChange` refuses.
 * The catalog is not written: pass the outcome to `recordOutcomes`.
 */
export async function upgradeTenant(
  services: Services,
  target: TenantTarget,
  goal: Goal,
  mayChange: MayChange,
): Promise<Outcome> {
  const { database } = target;
  if (!database || !(await mayChange(target.status))) return { target, status: 'deferred' };
  const { deployConcurrency, deployPatienceMs } = services.config;
  // Clients' backends come first: the control plane has only what the server's budget leaves over.
  const lanes = Math.min(deployConcurrency, Math.ceil(database.server.max_backends / 8));
  let deadline: number | undefined;
  let version: number | undefined;
  for (let tries = 1; ; tries++) {
    const outcome = await serverTurns(services).take(database.server_id, lanes, () => {
      deadline ??= performance.now() + deployPatienceMs;
      return attempt(services, { ...target, database }, goal, mayChange).catch(
        (failure: unknown): Outcome => ({ target, status: 'failed', failure }),
      );
    });
    services.checkpoint();
    version = outcome?.version ?? version;
    if (outcome && outcome.status !== 'failed') return outcome;
    if (!(await isStillDue(services.catalog, target, mayChange))) return { target, status: 'deferred', version };
    if (outcome) {
      const busy = BUSY.includes(codeOf(outcome.failure) ?? '') && performance.now() < (deadline ?? 0);
      if (!busy && !(isUnreachable(outcome.failure) && tries < UNREACHABLE_TRIES)) return { ...outcome, version };
    }
    await sleep(Math.min(FIRST_PAUSE_MS * 2 ** tries, LONGEST_PAUSE_MS), undefined, { signal: services.signal });
  }
}

/** Undefined while another session holds the schema. */
async function attempt(
  services: Services,
  target: TenantTarget & { database: PlacedDatabase },
  goal: Goal,
  mayChange: MayChange,
): Promise<Outcome | undefined> {
  const { database } = target;
  const outcome = await withDatabase(services, database, 'owner', async (client): Promise<Outcome | undefined> => {
    const progress = await tryLockSchema(client);
    if (!progress) return undefined;
    if (!(await isStillDue(services.catalog, target, mayChange))) return { target, status: 'deferred' };
    const { versions, version, settings, skipReason } = planUpgrade(goal, progress);
    const stopWatching = interruptWhen(services, database, client, async () => !(await mayChange(target.status)));
    try {
      const run = goal.dryRun ? rehearseVersions : applyVersions;
      await run(client, progress, versions, services.config.deployLockTimeoutMs).finally(stopWatching);
    } catch (failure) {
      return { target, status: 'failed', failure, version: (await readProgress(client)).version };
    }
    const status = skipReason ? 'skipped' : 'completed';
    if (goal.dryRun) return { target, status, skipReason, version: progress.version };
    return { target, status, skipReason, version, settings };
  });
  const allowsTemp = outcome?.settings?.allow_temp_objects ?? false;
  if (outcome?.settings && allowsTemp !== (target.settings.allow_temp_objects ?? false)) {
    await allowTempObjects(services, database, allowsTemp);
  }
  return outcome;
}

/** Cancels the client's statement, once, as soon as `isDue` says so. The result ends the watch. */
function interruptWhen(
  services: Services,
  { server }: PlacedDatabase,
  client: pg.Client,
  isDue: () => Promise<boolean>,
): () => Promise<void> {
  const { processID } = client as pg.Client & { processID: number };
  let checks = Promise.resolve(false);
  const check = async (cancelled: boolean): Promise<boolean> => {
    if (cancelled || !(await isDue())) return cancelled;
    await queryServer(services, server, 'SELECT pg_cancel_backend($1)', [processID]);
    return true;
  };
  const timer = setInterval(() => {
    checks = checks.then(check).catch(() => false);
  }, INTERRUPT_CHECK_MS);
  return async () => {
    clearInterval(timer);
    await checks;
  };
}

async function isStillDue(catalog: Catalog, target: TenantTarget, mayChange: MayChange): Promise<boolean> {
  const now = await catalog
    .selectFrom('routes')
    .innerJoin('tenants', 'tenants.id', 'routes.owner_id')
    .select(['status', 'database_id'])
    .where('routes.id', '=', target.route_id)
    .executeTakeFirst();
  return now !== undefined && now.database_id === target.database?.id && mayChange(now.status);
}

/**
 * Makes the catalog follow the tenants' own records, and has proxies forget what they knew of their schemas.
 * An outcome for a database that was replaced meanwhile comes back as deferred.
 */
export async function recordOutcomes(transaction: Catalog, outcomes: Outcome[]): Promise<Outcome[]> {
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

export function describeFailure(failure: unknown): string {
  if (isUnreachable(failure)) return 'its server cannot be reached';
  if (!(failure instanceof StepFailure)) return messageOf(failure);
  return `${excerpt(failure.step.sql)} failed: ${failure.message} (SQLSTATE ${failure.code})`;
}
