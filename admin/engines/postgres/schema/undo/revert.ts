import type { Change } from '../../../../../shared/catalog/tables/blueprints.js';
import type { Workspace } from '../../../../../shared/catalog/tables/core.js';
import { codeOf } from '../../../../../shared/errors.js';
import { effectOf, irreversible, requireUndone, revertBlocked } from '../../../../blueprints/revert.js';
import { readVersion } from '../../../../blueprints/versions.js';
import { workspaceDatabase } from '../../../../blueprints/workspace-store.js';
import type { Services } from '../../../../services.js';
import { withDatabase } from '../../servers/connections.js';
import { replayEach, withScratch } from '../apply/scratch.js';
import { compareShapes, readShape, type Shape } from '../shape/shape.js';
import { inverseOf, runInAnyOrder, whyIrreversible } from './inverse.js';

const LOCK_NOT_AVAILABLE = '55P03';

/** Undoes a change in an open transaction of the workspace, which `conclude` commits as it updates the queue. */
export async function revertChange<Result>(
  services: Services,
  workspace: Workspace,
  change: Change,
  conclude: (commit: () => Promise<unknown>) => Promise<Result>,
): Promise<Result> {
  const database = await workspaceDatabase(services.catalog, workspace.id);
  const { number: version } = await readVersion(services.catalog, workspace.id);
  const effect = await effectOf<Shape>(services.catalog, change, (work) =>
    withScratch(services, { workspace, version, server: database.server }, (client) =>
      work({ replay: (changes) => replayEach(client, changes), readShape: () => readShape(client) }),
    ),
  );
  const why = whyIrreversible(change, effect.before, effect.after);
  if (why) throw irreversible(change, why);

  return withDatabase(services, database, 'owner', async (client) => {
    // Capture takes what follows for part of another command, and leaves it out.
    await client.query('BEGIN; SET LOCAL tenantry.depth = 1');
    const before = await readShape(client);
    await runInAnyOrder(client, inverseOf(change, effect.before, effect.after));
    requireUndone(change, effect, { before, now: await readShape(client) }, compareShapes);
    return conclude(() => client.query('COMMIT'));
  }).catch((error: unknown) => {
    throw codeOf(error) === LOCK_NOT_AVAILABLE ? revertBlocked() : error;
  });
}
