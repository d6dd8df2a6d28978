import type { Change, StoredShape } from '../../../shared/catalog/tables/blueprints.js';
import type { Workspace } from '../../../shared/catalog/tables/core.js';
import { StepFailure } from '../../engine/schema.js';
import type { Services } from '../../services.js';
import { effectOf, irreversible, requireUndone, revertBlocked } from '../revert.js';
import { readVersion } from '../versions.js';
import { workspaceDatabase } from '../workspace-store.js';
import type { StepEngine } from './engine.js';
import { replayEach, WORKSPACE_LOCK_WAIT_MS, withCopy, withScratch } from './scratch.js';

/** The inverse is tried on a copy of the workspace. The workspace runs it only as `conclude` updates the queue. */
export async function revert<Result>(
  engine: StepEngine,
  services: Services,
  workspace: Workspace,
  change: Change,
  conclude: (commit: () => Promise<unknown>) => Promise<Result>,
): Promise<Result> {
  const database = await workspaceDatabase(services.catalog, workspace.id);
  const { number: version } = await readVersion(services.catalog, workspace.id);
  const place = { workspace, version, server: database.server };
  const effect = await effectOf<StoredShape>(services.catalog, change, (work) =>
    withScratch(engine, services, place, (runner) =>
      work({ replay: (changes) => replayEach(engine, runner, changes), readShape: () => runner.readShape() }),
    ),
  );
  const why = engine.whyIrreversible(change, effect.before);
  if (why) throw irreversible(change, why);
  try {
    const steps = await withScratch(engine, services, place, async (runner) => {
      await replayEach(engine, runner, [...effect.earlier, change]);
      return runner.undo(change, effect.before, []);
    });
    await withCopy(engine, services, database, async (copy) => {
      const before = await copy.readShape();
      await copy.runSteps({ steps, from: 0 });
      requireUndone(change, effect, { before, now: await copy.readShape() }, engine.compareShapes);
    });
    return await engine.connect(services, database, async (runner) => {
      await runner.boundLockWaits(WORKSPACE_LOCK_WAIT_MS);
      return conclude(() => runner.runSteps({ steps, from: 0 }));
    });
  } catch (error) {
    if (!(error instanceof StepFailure)) throw error;
    throw error.kind === 'busy' ? revertBlocked() : irreversible(change, error.describe());
  }
}
