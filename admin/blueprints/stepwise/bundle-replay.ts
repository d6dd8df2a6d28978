/** Proves a bundle's versions, and gives them to a workspace's own database. */

import type { PlacedDatabase, Workspace } from '../../../shared/catalog/tables/core.js';
import {
  type BundleReplay,
  type IncomingVersion,
  type ProvenVersion,
  StepFailure,
  type Template,
} from '../../engine/schema.js';
import type { Services } from '../../services.js';
import { takePositions } from '../queue.js';
import { anotherLoad, blameBundle, loadFailed } from '../verdicts.js';
import type { StepEngine, StepRunner } from './engine.js';
import { applyVersions, createRecord, progressOf, readRecord, settleRecord, writeRecord } from './progress.js';
import {
  applyToNewDatabase,
  REPLAY_LIMIT_MS,
  stepsForNewDatabase,
  stepsOf,
  WORKSPACE_LOCK_WAIT_MS,
  withCopy,
  withTimeLimit,
} from './scratch.js';
import { inspect, tryOnOtherServers } from './versions.js';

export function withBundleReplay<Result>(
  engine: StepEngine,
  services: Services,
  workspace: Workspace,
  database: PlacedDatabase,
  work: (replay: BundleReplay) => Promise<Result>,
): Promise<Result> {
  return engine.connect(services, database, async (runner) => {
    if (!(await runner.tryLock())) throw anotherLoad();
    await runner.boundLockWaits(WORKSPACE_LOCK_WAIT_MS);
    return work({
      prove: (template, incoming) => prove(engine, services, workspace, template, incoming),
      // The workspace has a record meanwhile, as a tenant does, so that a load that was cut off goes on.
      async run(previous, versions) {
        await createRecord(runner, previous);
        if ((await readRecord(runner)).version < previous)
          await writeRecord(runner, { version: previous, stepsDone: 0 });
        try {
          await settleRecord(runner);
          await withCopy(engine, services, database, (copy) => load(copy, previous, versions));
          await load(runner, previous, versions);
        } catch (error) {
          if (!(error instanceof StepFailure)) throw error;
          const { version, stepsDone } = progressOf(await readRecord(runner));
          const unchanged = version === previous && stepsDone === 0;
          if (unchanged) await runner.record.drop();
          throw loadFailed(workspace.name, error, unchanged);
        }
        const newest = versions.at(-1);
        if (newest) newest.history_digest = (await inspect(engine, services, database)).history.digest;
      },
      takePositions: (count, transaction) => takePositions(transaction, count),
      finish: () => runner.record.drop(),
    });
  });
}

function prove(
  engine: StepEngine,
  services: Services,
  workspace: Workspace,
  template: Template,
  incoming: IncomingVersion[],
): ReturnType<BundleReplay['prove']> {
  return withTimeLimit(engine, services, template, REPLAY_LIMIT_MS, async (runner) => {
    const versions: ProvenVersion[] = [];
    for (const { history, rows, ...given } of incoming) {
      const steps = [...stepsOf(engine, given.changes), ...history];
      const version = { ...given, steps, run_rows: rows?.map(engine.stepOf) ?? null };
      await applyToNewDatabase(runner, [version]).catch(blameBundle(version.number));
      const contents = await inspect(engine, services, template);
      versions.push({ ...version, shape: contents.shape, history_digest: contents.history.digest });
    }
    const given = { workspace, server: template.server, previous: template.version };
    return { versions, warnings: await tryOnOtherServers(engine, services, given, versions) };
  });
}

/** A command's stored rows replace all others, so only a workspace that can have none takes them. */
async function load(runner: StepRunner, previous: number, versions: ProvenVersion[]): Promise<void> {
  for (const version of versions) {
    const progress = progressOf(await readRecord(runner));
    if (version.number <= progress.version) continue;
    const asNew = previous === 0 && version.run;
    if (asNew && progress.stepsDone === 0) await runner.emptyTables();
    await applyVersions(runner, [asNew ? { ...version, steps: stepsForNewDatabase(version) } : version]);
  }
}
