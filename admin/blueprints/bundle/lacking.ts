import { isDeepStrictEqual } from 'node:util';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Workspace } from '../../../shared/catalog/tables/core.js';
import { ApiError } from '../../../shared/errors.js';
import { excerpt } from '../phrases.js';
import { readReview } from '../review.js';
import { sameSettings } from '../settings.js';
import { nextVersionNumber } from '../versions.js';
import { exportBundle } from './export.js';
import { type Bundle, type BundledVersion, numberOf } from './format.js';

/** The bundle's versions that a workspace lacks. Throws unless they can simply follow what it has. */
export async function lackingVersions(
  catalog: Catalog,
  workspace: Workspace,
  bundle: Bundle,
): Promise<BundledVersion[]> {
  const diverged = (how: string, version?: string): ApiError =>
    new ApiError(
      'conflict',
      `Workspace "${workspace.name}" has diverged from the bundle: ${how}. Nothing was changed.`,
      {
        reason: 'diverged',
        blueprint: workspace.name,
        version,
      },
    );
  const { versions: own } = await exportBundle(catalog, workspace);
  for (const [index, ours] of own.entries()) {
    const theirs = bundle.versions[index];
    if (!theirs) break;
    if (numberOf(theirs) < numberOf(ours)) throw diverged(lacksOrWithdrew(theirs), theirs.version);
    const how = theirs.version === ours.version ? differenceOf(ours, theirs) : 'is not in the bundle';
    if (how)
      throw diverged(`its version ${ours.version} ${how}; withdraw it, or load into a new workspace`, ours.version);
  }
  const lacking = bundle.versions.slice(own.length);
  if (!lacking[0]) return [];
  if (numberOf(lacking[0]) < (await nextVersionNumber(catalog, workspace.id))) {
    throw diverged(lacksOrWithdrew(lacking[0]), lacking[0].version);
  }
  const { changes, settings, previous } = await readReview(catalog, workspace);
  if (changes[0]) {
    throw diverged(
      `it has pending changes, such as ${excerpt(changes[0].statement)}; revert them, or take them off the queue`,
    );
  }
  if (!sameSettings(settings, previous.settings)) {
    throw diverged('its settings were changed after its newest version; change them back');
  }
  return lacking;
}

function lacksOrWithdrew({ version }: BundledVersion): string {
  return `it has withdrawn or passed over version ${version}; withdraw that where the bundle comes from, and seal it there again`;
}

/** How a version commits, and the rows that a command left, may differ: each deployment sets those. */
function differenceOf(ours: BundledVersion, theirs: BundledVersion): string | undefined {
  const meaning = ({ kind, sql, session }: BundledVersion['steps'][number]): unknown => [kind, sql, session];
  const longer = ours.steps.length >= theirs.steps.length ? ours : theirs;
  const at = longer.steps.findIndex((_, index) => {
    const [a, b] = [ours.steps[index], theirs.steps[index]];
    return !a || !b || !isDeepStrictEqual(meaning(a), meaning(b));
  });
  const quoted = ({ steps }: BundledVersion): string => (steps[at] ? excerpt(steps[at].sql) : 'nothing');
  if (at >= 0) return `has ${quoted(ours)} where the bundle's has ${quoted(theirs)}`;
  return sameSettings(ours.settings, theirs.settings) ? undefined : "has other settings than the bundle's";
}
