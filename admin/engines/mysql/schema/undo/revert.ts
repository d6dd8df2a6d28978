import type { Change } from '../../../../../shared/catalog/tables/blueprints.js';
import type { Workspace } from '../../../../../shared/catalog/tables/core.js';
import { effectOf, irreversible, requireUndone, revertBlocked } from '../../../../blueprints/revert.js';
import { readVersion } from '../../../../blueprints/versions.js';
import { workspaceDatabase } from '../../../../blueprints/workspace-store.js';
import { StepFailure } from '../../../../engine/schema.js';
import type { Services } from '../../../../services.js';
import { withDatabase } from '../../servers/connections.js';
import { boundLockWaits, runSteps, WORKSPACE_LOCK_WAIT_MS } from '../apply/apply.js';
import { replayEach, withCopy, withScratch } from '../apply/scratch.js';
import { compareShapes, readShape, type Shape } from '../shape/shape.js';
import { undoChange, whyIrreversible } from './inverse.js';

/** The inverse is tried on a copy of the workspace. The workspace runs it only as `conclude` updates the queue. */
export async function revert<Result>(
  services: Services,
  workspace: Workspace,
  change: Change,
  conclude: (commit: () => Promise<unknown>) => Promise<Result>,
): Promise<Result> {
  const database = await workspaceDatabase(services.catalog, workspace.id);
  const { number: version } = await readVersion(services.catalog, workspace.id);
  const place = { workspace, version, server: database.server };
  const effect = await effectOf<Shape>(services.catalog, change, (work) =>
    withScratch(services, place, (connection) =>
      work({ replay: (changes) => replayEach(connection, changes), readShape: () => readShape(connection) }),
    ),
  );
  const why = whyIrreversible(change, effect.before);
  if (why) throw irreversible(change, why);
  try {
    const steps = await withScratch(services, place, async (connection) => {
      await replayEach(connection, [...effect.earlier, change]);
      return undoChange(connection, change, effect.before, []);
    });
    await withCopy(services, database, async (copy) => {
      const before = await readShape(copy);
      await runSteps(copy, { steps, from: 0 });
      requireUndone(change, effect, { before, now: await readShape(copy) }, compareShapes);
    });
    return await withDatabase(services, database, 'owner', async (connection) => {
      await boundLockWaits(connection, WORKSPACE_LOCK_WAIT_MS);
      return conclude(() => runSteps(connection, { steps, from: 0 }));
    });
  } catch (error) {
    if (!(error instanceof StepFailure)) throw error;
    throw error.kind === 'busy' ? revertBlocked() : irreversible(change, error.describe());
  }
}
