import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Change, ChangeFacts } from '../../../shared/catalog/tables/blueprints.js';
import type { Workspace } from '../../../shared/catalog/tables/core.js';
import { engineOf } from '../../engine.js';
import { changesIn } from '../queue.js';
import { versionName } from '../version-name.js';
import { readSteps, readVersion } from '../versions.js';
import { type Bundle, FORMAT, withRolesOf } from './format.js';
import { bundleSteps, sortedByName } from './steps.js';

/** Every version that is not withdrawn. `catalog` is a transaction that sees one state of them. */
export async function exportBundle(catalog: Catalog, workspace: Workspace): Promise<Bundle> {
  const sealed = await readSteps(catalog, workspace.id, 0, (await readVersion(catalog, workspace.id)).number);
  const changes = new Map<number | null, Change[]>(sealed.map(({ number }) => [number, []]));
  for (const change of await changesIn(catalog, workspace.id, 'sealed')) changes.get(change.version)?.push(change);
  // A command does what the data steps of its version did, so they are not among the steps.
  const factsOf = (number: number, run: boolean): ChangeFacts[] =>
    (changes.get(number) ?? []).flatMap(({ kind, facts }) => (run && kind === 'data' ? [] : facts));
  const versions = sealed.map(({ number, transactions, run, settings, steps, run_rows }, index) => ({
    version: versionName(number),
    follows: versionName(sealed[index - 1]?.number ?? 0),
    transactions,
    run,
    settings: sortedByName(settings),
    steps: bundleSteps(steps, factsOf(number, run)),
    rows: run_rows ? bundleSteps(run_rows, Array(run_rows.length).fill({})) : undefined,
  }));
  return withRolesOf(
    { format: FORMAT, database: engineOf(workspace).descriptor.database, versions },
    { from: workspace.family },
  );
}
