/** Gives a workspace's own database the versions of a bundle, unseen by capture. */
import type pg from 'pg';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import { familyRole } from '../../../../shared/engines/postgres/roles.js';
import { ApiError } from '../../../../shared/errors.js';
import type { Services } from '../../../services.js';
import { withDatabase } from '../servers/connections.js';
import { applyVersions, type VersionSteps } from './apply/apply.js';
import { BOUND_STATEMENTS, withoutConcurrently } from './apply/steps.js';
import { readProgress, recordTableSql, SCHEMA_LOCK } from './apply/version-record.js';

const LOCK_WAIT_MS = 5_000;
const WITHOUT_EVENT_TRIGGERS = 'SET session_replication_role = replica;';

/** Keeps other loads off the workspace during `work`. */
export function asOnlyLoad<Result>(
  services: Services,
  database: PlacedDatabase,
  work: () => Promise<Result>,
): Promise<Result> {
  return withDatabase(services, database, 'superuser', async (client) => {
    if ((await client.query(`SELECT pg_try_advisory_lock(${SCHEMA_LOCK}) AS locked`)).rows[0].locked) return work();
    const message = 'Another bundle is being loaded into this workspace; try again when that has ended.';
    throw new ApiError('conflict', message, { reason: 'workspace_busy' });
  });
}

/**
 * All of it is one transaction, unless a step needs a commit first. The workspace has a version record meanwhile, as
 * a tenant does, so that a load that was cut off, even just after its commit, goes on when it is repeated.
 * `then` gets the owner's connection. Call `forgetReplay` once the catalog has the versions.
 */
export async function replayInWorkspace<Result>(
  services: Services,
  database: PlacedDatabase,
  { previous, versions }: { previous: number; versions: VersionSteps[] },
  then: (client: pg.Client) => Promise<Result>,
): Promise<Result> {
  await withDatabase(services, database, 'superuser', async (client) => {
    const { rows } = await client.query("SELECT to_regclass('_tenantry.version') IS NOT NULL AS begun");
    if (rows[0].begun) return;
    // As a member of the extension it stays out of dumps, with the rest of the schema.
    await client.query(`${WITHOUT_EVENT_TRIGGERS} ${recordTableSql(previous)}
      ALTER TABLE _tenantry.version OWNER TO ${familyRole(database.family, 'owner')};
      ALTER EXTENSION plpgsql ADD TABLE _tenantry.version`);
  });
  return withDatabase(services, database, 'owner', async (client) => {
    // Capture takes what follows for part of another command, and leaves it out.
    await client.query(`SET tenantry.depth = 1; ${BOUND_STATEMENTS}`);
    const progress = await readProgress(client);
    const begun = progress.partOf ?? progress.version;
    const batches = [
      versions.filter(({ number }) => number > progress.version && number <= begun),
      versions.filter(({ number }) => number > begun),
    ];
    await applyVersions(client, progress, batches.flatMap(asOneVersion), LOCK_WAIT_MS);
    return then(client);
  });
}

function asOneVersion(versions: VersionSteps[]): VersionSteps | [] {
  const steps = versions
    .flatMap((version) => version.steps)
    // Detached in a transaction, a partition would lack the constraint that it has on tenants.
    .map((step) => ({
      ...(step.concurrent === 'detach-partition' ? step : withoutConcurrently(step)),
      commits: false,
    }));
  const number = versions.at(-1)?.number;
  return number === undefined ? [] : { number, steps, transactions: 'as_written' };
}

/** Drops the record, unless it shows work that the catalog, at version `stored`, does not know of. True if it did. */
export function forgetReplay(services: Services, database: PlacedDatabase, stored: number): Promise<boolean> {
  return withDatabase(services, database, 'superuser', async (client) => {
    const { rows } = await client.query("SELECT to_regclass('_tenantry.version') IS NOT NULL AS begun");
    if (!rows[0].begun) return true;
    const { version, partOf = version } = await withDatabase(services, database, 'owner', readProgress);
    if (partOf > stored) return false;
    await client.query(`${WITHOUT_EVENT_TRIGGERS}
      ALTER EXTENSION plpgsql DROP TABLE _tenantry.version; DROP TABLE _tenantry.version`);
    return true;
  });
}

/** Places in the queue's order, ahead of whatever is captured later. */
export function takePositions(services: Services, database: PlacedDatabase, count: number): Promise<number[]> {
  return withDatabase(services, database, 'superuser', async (client) => {
    const taken = 'SELECT _tenantry.next_position() AS position FROM generate_series(1, $1) ORDER BY 1';
    return (await client.query<{ position: number }>(taken, [count])).rows.map(({ position }) => position);
  });
}
