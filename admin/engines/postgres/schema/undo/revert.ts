/** The inverse of a change is worked out from its effect on a scratch database, and counts only if it proves exact. */

import type { Change } from '../../../../../shared/catalog/tables/blueprints.js';
import type { Workspace } from '../../../../../shared/catalog/tables/core.js';
import { ApiError, codeOf } from '../../../../../shared/errors.js';
import { type Difference, describeDifferences } from '../../../../blueprints/differences.js';
import { excerpt } from '../../../../blueprints/phrases.js';
import { changesIn, droppedData } from '../../../../blueprints/queue.js';
import { readVersion } from '../../../../blueprints/versions.js';
import { workspaceDatabase } from '../../../../blueprints/workspace-store.js';
import type { VersionPlace } from '../../../../engine/schema.js';
import type { Services } from '../../../../services.js';
import { withDatabase } from '../../servers/connections.js';
import { replayEach, withScratch } from '../apply/scratch.js';
import { compareShapes, readShape, type Shape } from '../shape/shape.js';
import { type Attempts, inverseOf, runInAnyOrder, whyIrreversible } from './inverse.js';

const LOCK_NOT_AVAILABLE = '55P03';

interface Plan {
  inverse: Attempts[];
  /** The schema with every pending change, and with all but the one to revert. */
  whole: Shape;
  without: Shape;
}

/** Undoes a change in an open transaction of the workspace, which `conclude` commits as it updates the queue. */
export async function revertChange<Result>(
  services: Services,
  workspace: Workspace,
  change: Change,
  conclude: (commit: () => Promise<unknown>) => Promise<Result>,
): Promise<Result> {
  const [lost] = droppedData(change);
  if (change.kind === 'data') throw refusal(change, 'the rows that it changed cannot be restored');
  if (lost) throw refusal(change, `the data in ${lost.identity} cannot be restored`);
  const database = await workspaceDatabase(services.catalog, workspace.id);
  const { number: version } = await readVersion(services.catalog, workspace.id);
  const plan = await planRevert(services, { workspace, version, server: database.server }, change);

  return withDatabase(services, database, 'owner', async (client) => {
    // Capture takes what follows for part of another command, and leaves it out.
    await client.query('BEGIN; SET LOCAL tenantry.depth = 1');
    const before = await readShape(client);
    await runInAnyOrder(client, plan.inverse);
    const wrong = remainder(plan, before, await readShape(client));
    if (wrong.length > 0)
      throw refusal(change, `after undoing it, ${describeDifferences(wrong).slice(0, 3).join('; ')}`);
    return conclude(() => client.query('COMMIT'));
  }).catch((error: unknown) => {
    if (codeOf(error) !== LOCK_NOT_AVAILABLE) throw error;
    throw new ApiError(
      'conflict',
      'A transaction in the workspace holds a lock that the revert needs; end it and try again.',
      {
        reason: 'workspace_busy',
      },
    );
  });
}

async function planRevert(services: Services, place: VersionPlace, change: Change): Promise<Plan> {
  const queue = await changesIn(services.catalog, place.workspace.id, 'queued');
  const earlier = queue.filter(({ position }) => position < change.position);
  const later = queue.filter(({ position }) => position > change.position);
  const { before, after, whole, failing } = await withScratch(services, place, async (client) => {
    await replayEach(client, earlier);
    const before = await readShape(client);
    if ((await replayEach(client, [change])).length > 0)
      throw refusal(change, 'it cannot be replayed, so its effect is unknown');
    const after = await readShape(client);
    return { before, after, failing: await replayEach(client, later), whole: await readShape(client) };
  });
  const why = whyIrreversible(change, before, after);
  if (why) throw refusal(change, why);
  const without =
    later.length === 0
      ? before
      : await withScratch(services, place, async (client) => {
          await replayEach(client, earlier);
          const dependent = (await replayEach(client, later)).find((each) => !failing.includes(each));
          if (dependent)
            throw refusal(
              change,
              `${excerpt(dependent.statement)} depends on it and must be ${dependent.kind === 'data' ? 'dismissed' : 'reverted'} first`,
              'later_change_depends',
            );
          return readShape(client);
        });
  return { inverse: inverseOf(change, before, after), whole, without };
}

/** How the workspace now differs from one in which the change was never made. */
function remainder({ whole, without }: Plan, before: Shape, now: Shape): Difference[] {
  const parts = { ...before.parts };
  for (const { label, actual } of compareShapes(whole, without)) {
    if (actual === undefined) delete parts[label];
    else parts[label] = actual;
  }
  return compareShapes({ ...before, parts }, now);
}

function refusal({ statement }: Change, why: string, reason = 'irreversible'): ApiError {
  return new ApiError(
    'conflict',
    `${excerpt(statement)} cannot be reverted: ${why}. Nothing was changed; take it off the queue to keep it from tenants.`,
    { reason },
  );
}
