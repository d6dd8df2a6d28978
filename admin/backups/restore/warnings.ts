/** What a rollback or a recovery will do that its user may not expect. */

import type { Catalog } from '../../../shared/catalog/catalog.js';
import { versionDue } from '../../blueprints/catch-up.js';
import { planUpgrade, readGoal, WHY_SKIPPED } from '../../blueprints/goal.js';
import { changesWithLosses } from '../../blueprints/losses.js';
import { excerpt } from '../../blueprints/phrases.js';
import { versionName } from '../../blueprints/version-name.js';
import type { RoutedTenantDatabase } from '../../tenants/store.js';

const MAX_REPLAYS_NAMED = 1000;

/** For a database that returns to how it was at version `from`. */
export async function replayWarnings(
  catalog: Catalog,
  database: RoutedTenantDatabase,
  from: number,
  keepVersion: boolean,
): Promise<string[]> {
  const { blueprint, workspace_id } = database;
  const due = keepVersion ? from : (await versionDue(catalog, database)).version;
  const { version, skipReason } = planUpgrade(await readGoal(catalog, workspace_id, due), {
    version: from,
    stepsDone: 0,
  });
  const replays = (await changesWithLosses(catalog, workspace_id, from, version))
    .filter(({ kind, losses }) => kind === 'data' || losses.length > 0)
    .map(({ version, kind, statement, losses }) => {
      const what = `${kind === 'data' ? 'the data step ' : ''}${excerpt(statement)}`;
      return [`Catching up with ${blueprint} ${versionName(version ?? 0)} runs ${what} again.`, ...losses].join(' ');
    });
  const more = replays.splice(MAX_REPLAYS_NAMED).length;
  const stops = skipReason === 'ahead' || skipReason === 'needs_run';
  return [
    ...replays,
    ...(more > 0 ? [`Catching up runs ${more} more such steps again.`] : []),
    ...(stops
      ? [`Its database of "${blueprint}" will be at version ${versionName(version)}: ${WHY_SKIPPED[skipReason]}.`]
      : []),
  ];
}

export async function versionAt(catalog: Catalog, database: RoutedTenantDatabase, time: Date): Promise<number> {
  const earlier = await catalog
    .selectFrom('earlier_versions')
    .select('version')
    .where('route_id', '=', database.route_id)
    .where('until', '>=', time)
    .orderBy('until')
    .executeTakeFirst();
  return (earlier ?? database).version;
}
