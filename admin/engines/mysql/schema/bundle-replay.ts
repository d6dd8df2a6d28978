/** Proves a bundle's versions, and gives them to a workspace's own database. */

import type { Connection } from 'mysql2/promise';
import type { PlacedDatabase, Workspace } from '../../../../shared/catalog/tables/core.js';
import { PROGRESS_TABLE } from '../../../../shared/engines/mysql/own-table.js';
import { anotherLoad, blameBundle, loadFailed } from '../../../blueprints/verdicts.js';
import {
  type BundleReplay,
  type IncomingVersion,
  type ProvenVersion,
  StepFailure,
  type Template,
} from '../../../engine/schema.js';
import type { Services } from '../../../services.js';
import { withDatabase } from '../servers/connections.js';
import { applyVersions, boundLockWaits, WORKSPACE_LOCK_WAIT_MS } from './apply/apply.js';
import { createRecord, readRecord, settleRecord, tryLock, writeRecord } from './apply/progress.js';
import { applyToNewDatabase, emptyTables, stepsForNewDatabase } from './apply/rows.js';
import { REPLAY_LIMIT_MS, withCopy, withTimeLimit } from './apply/scratch.js';
import { stepOf, stepsOf } from './apply/steps.js';
import { takePositions } from './capture/collect.js';
import { inspect } from './inspect.js';
import { tryOnOtherServers } from './versions.js';

export function withBundleReplay<Result>(
  services: Services,
  workspace: Workspace,
  database: PlacedDatabase,
  work: (replay: BundleReplay) => Promise<Result>,
): Promise<Result> {
  return withDatabase(services, database, 'owner', async (connection) => {
    if (!(await tryLock(connection, database.id))) throw anotherLoad();
    await boundLockWaits(connection, WORKSPACE_LOCK_WAIT_MS);
    const dropRecord = (): Promise<unknown> => connection.query(`DROP TABLE IF EXISTS ${PROGRESS_TABLE}`);
    return work({
      prove: (template, incoming) => prove(services, workspace, template, incoming),
      // The workspace has a record meanwhile, as a tenant does, so that a load that was cut off goes on.
      async run(previous, versions) {
        await createRecord(connection, previous);
        if ((await readRecord(connection)).version < previous)
          await writeRecord(connection, { version: previous, stepsDone: 0 });
        try {
          await settleRecord(connection, database.name);
          await withCopy(services, database, (copy, { name }) => load(copy, name, previous, versions));
          await load(connection, database.name, previous, versions);
        } catch (error) {
          if (!(error instanceof StepFailure)) throw error;
          const { version, stepsDone } = await readRecord(connection);
          const unchanged = version === previous && stepsDone === 0;
          if (unchanged) await dropRecord();
          throw loadFailed(workspace.name, error, unchanged);
        }
        const newest = versions.at(-1);
        if (newest) newest.history_digest = (await inspect(services, database)).history.digest;
      },
      takePositions: (count, transaction) => takePositions(transaction, count),
      finish: dropRecord,
    });
  });
}

function prove(
  services: Services,
  workspace: Workspace,
  template: Template,
  incoming: IncomingVersion[],
): ReturnType<BundleReplay['prove']> {
  return withTimeLimit(services, template, REPLAY_LIMIT_MS, async (connection) => {
    const versions: ProvenVersion[] = [];
    for (const { history, rows, ...given } of incoming) {
      const version = { ...given, steps: [...stepsOf(given.changes), ...history], run_rows: rows?.map(stepOf) ?? null };
      await applyToNewDatabase(connection, [version]).catch(blameBundle(version.number));
      const contents = await inspect(services, template);
      versions.push({ ...version, shape: contents.shape, history_digest: contents.history.digest });
    }
    const given = { workspace, server: template.server, previous: template.version };
    return { versions, warnings: await tryOnOtherServers(services, given, versions) };
  });
}

/** A command's stored rows replace all others, so only a workspace that can have none takes them. */
async function load(
  connection: Connection,
  database: string,
  previous: number,
  versions: ProvenVersion[],
): Promise<void> {
  for (const version of versions) {
    const progress = await readRecord(connection);
    if (version.number <= progress.version) continue;
    const asNew = previous === 0 && version.run;
    if (asNew && progress.stepsDone === 0) await emptyTables(connection);
    await applyVersions(connection, database, progress, [
      asNew ? { ...version, steps: stepsForNewDatabase(version) } : version,
    ]);
  }
}
