/** Proves a bundle's versions, and gives them to a workspace's own database. */

import type { PlacedDatabase, Workspace } from '../../../../shared/catalog/tables/core.js';
import { familyRole } from '../../../../shared/engines/postgres/roles.js';
import { SCHEMA_LOCK } from '../../../../shared/engines/postgres/schema-lock.js';
import { anotherLoad, blameBundle, loadFailed } from '../../../blueprints/verdicts.js';
import type { BundleReplay, IncomingVersion, ProvenVersion, Template, VersionSteps } from '../../../engine/schema.js';
import { StepFailure } from '../../../engine/schema.js';
import type { Services } from '../../../services.js';
import { withDatabase } from '../servers/connections.js';
import { applyVersions } from './apply/apply.js';
import { BOUND_STATEMENTS, stepOf, withoutConcurrently } from './apply/steps.js';
import { forNewDatabase } from './apply/stored-rows.js';
import { readProgress, recordTableSql } from './apply/version-record.js';
import { stepsOf } from './apply/version-steps.js';
import { WITHOUT_EVENT_TRIGGERS } from './capture/install.js';
import { inspect } from './inspect.js';
import { tryOnOtherServers } from './other-servers.js';

const LOCK_WAIT_MS = 5_000;

export function withBundleReplay<Result>(
  services: Services,
  workspace: Workspace,
  database: PlacedDatabase,
  work: (replay: BundleReplay) => Promise<Result>,
): Promise<Result> {
  return withDatabase(services, database, 'superuser', async (client) => {
    if (!(await client.query(`SELECT pg_try_advisory_lock(${SCHEMA_LOCK}) AS locked`)).rows[0].locked) {
      throw anotherLoad();
    }
    return work({
      prove: (template, incoming) => prove(services, workspace, template, incoming),
      run: (previous, versions) => runInWorkspace(services, workspace, database, previous, versions),
      async takePositions(count) {
        const taken = 'SELECT _tenantry.next_position() AS position FROM generate_series(1, $1) ORDER BY 1';
        return (await client.query<{ position: number }>(taken, [count])).rows.map(({ position }) => position);
      },
      finish: (newest) => forgetReplay(services, database, newest),
    });
  });
}

async function prove(
  services: Services,
  workspace: Workspace,
  template: Template,
  incoming: IncomingVersion[],
): ReturnType<BundleReplay['prove']> {
  const { server, version: previous } = template;
  const versions: ProvenVersion[] = [];
  await withDatabase(services, template, 'owner', async (client) => {
    await client.query(BOUND_STATEMENTS);
    for (const { history, rows, ...given } of incoming) {
      const version = { ...given, steps: [...stepsOf(given.changes), ...history], run_rows: rows?.map(stepOf) ?? null };
      const progress = { version: versions.at(-1)?.number ?? previous, stepsDone: 0 };
      await applyVersions(client, progress, [forNewDatabase(version)]).catch(blameBundle(version.number));
      const contents = await inspect(services, template);
      versions.push({ ...version, shape: contents.shape, history_digest: contents.history.digest });
    }
  });
  const elsewhere = { workspace, server, previous, versions: versions.map(forNewDatabase) };
  return { versions, warnings: await tryOnOtherServers(services, elsewhere) };
}

async function runInWorkspace(
  services: Services,
  workspace: Workspace,
  database: PlacedDatabase,
  previous: number,
  versions: ProvenVersion[],
): Promise<void> {
  // A command's stored rows replace all others, so only a workspace that can have none takes them.
  const replay = { previous, versions: previous === 0 ? versions.map(forNewDatabase) : versions };
  try {
    await forgetReplay(services, database, previous);
    await replayInWorkspace(services, database, replay);
    const newest = versions.at(-1);
    if (newest) newest.history_digest = (await inspect(services, database)).history.digest;
  } catch (error) {
    if (!(error instanceof StepFailure)) throw error;
    throw loadFailed(workspace.name, error, await forgetReplay(services, database, previous));
  }
}

/**
 * All of it is one transaction, unless a step needs a commit first. The workspace has a version record meanwhile, as
 * a tenant does, so that a load that was cut off, even just after its commit, goes on when it is repeated.
 * Call `forgetReplay` once the catalog has the versions.
 */
async function replayInWorkspace(
  services: Services,
  database: PlacedDatabase,
  { previous, versions }: { previous: number; versions: VersionSteps[] },
): Promise<void> {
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
function forgetReplay(services: Services, database: PlacedDatabase, stored: number): Promise<boolean> {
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
