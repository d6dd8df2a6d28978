/** The inverse of a pending change is worked out from its effect on a scratch database, and counts only if it proves exact. */

import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Change, StoredShape } from '../../shared/catalog/tables/blueprints.js';
import { ApiError } from '../../shared/errors.js';
import { type Difference, describeDifferences, differingParts } from './differences.js';
import { excerpt } from './phrases.js';
import { changesIn, droppedData } from './queue.js';

/** An empty database at the newest version. */
export interface Scratch<Shape> {
  /** Resolves to the changes that failed. */
  replay(changes: Change[]): Promise<Change[]>;
  readShape(): Promise<Shape>;
}

export interface Effect<Shape> {
  /** The pending changes ahead of it. */
  earlier: Change[];
  before: Shape;
  after: Shape;
  /** The schema with every pending change, and with all but this one. */
  whole: Shape;
  without: Shape;
}

/** Throws if the change lost data, or if a later one needs it. */
export async function effectOf<Shape>(
  catalog: Catalog,
  change: Change,
  withScratch: <Result>(work: (scratch: Scratch<Shape>) => Promise<Result>) => Promise<Result>,
): Promise<Effect<Shape>> {
  const [lost] = droppedData(change);
  if (change.kind === 'data') throw irreversible(change, 'the rows that it changed cannot be restored');
  if (lost) throw irreversible(change, `the data in ${lost.identity} cannot be restored`);
  const queue = await changesIn(catalog, change.workspace_id, 'queued');
  const earlier = queue.filter(({ position }) => position < change.position);
  const later = queue.filter(({ position }) => position > change.position);
  const { failing, ...shapes } = await withScratch(async ({ replay, readShape }) => {
    await replay(earlier);
    const before = await readShape();
    if ((await replay([change])).length > 0)
      throw irreversible(change, 'it cannot be replayed, so its effect is unknown');
    return { before, after: await readShape(), failing: await replay(later), whole: await readShape() };
  });
  if (later.length === 0) return { ...shapes, earlier, without: shapes.before };
  return withScratch(async ({ replay, readShape }) => {
    await replay(earlier);
    const dependent = (await replay(later)).find((each) => !failing.includes(each));
    if (!dependent) return { ...shapes, earlier, without: await readShape() };
    const first = dependent.kind === 'data' ? 'dismissed' : 'reverted';
    throw irreversible(
      change,
      `${excerpt(dependent.statement)} depends on it and must be ${first} first`,
      'later_change_depends',
    );
  });
}

/** Throws unless undoing the change took the workspace from `before` to what it would be without it. */
export function requireUndone(
  change: Change,
  { whole, without }: Effect<StoredShape>,
  { before, now }: { before: StoredShape; now: StoredShape },
  compare: (expected: StoredShape, actual: StoredShape) => Difference[],
): void {
  const parts = { ...before.parts };
  for (const { label, actual } of differingParts(whole, without)) {
    if (actual === undefined) delete parts[label];
    else parts[label] = actual;
  }
  const wrong = describeDifferences(compare({ ...before, parts }, now));
  if (wrong.length > 0) throw irreversible(change, `after undoing it, ${wrong.slice(0, 3).join('; ')}`);
}

export function revertBlocked(): ApiError {
  const message = 'A transaction in the workspace holds a lock that the revert needs; end it and try again.';
  return new ApiError('conflict', message, { reason: 'workspace_busy' });
}

export function irreversible({ statement }: Change, why: string, reason = 'irreversible'): ApiError {
  return new ApiError(
    'conflict',
    `${excerpt(statement)} cannot be reverted: ${why}. Nothing was changed; dismiss it to keep it from tenants.`,
    { reason },
  );
}
