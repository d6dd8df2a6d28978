import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { ChangeFacts } from '../../../shared/catalog/tables/blueprints.js';
import type { Workspace } from '../../../shared/catalog/tables/core.js';
import { changesIn } from '../queue.js';
import { versionName } from '../version-name.js';
import { readSteps, readVersion } from '../versions.js';
import { type Bundle, FORMAT, withRolesOf } from './format.js';
import { bundleSteps, sortedByName } from './steps.js';

/** Every version that is not withdrawn. `catalog` is a transaction that sees one state of them. */
export async function exportBundle(catalog: Catalog, workspace: Workspace): Promise<Bundle> {
  const sealed = await readSteps(catalog, workspace.id, 0, (await readVersion(catalog, workspace.id)).number);
  const facts = new Map<number | null, ChangeFacts[]>(sealed.map(({ number }) => [number, []]));
  for (const change of await changesIn(catalog, workspace.id, 'sealed')) facts.get(change.version)?.push(change.facts);
  const versions = sealed.map(({ number, transactions, run, settings, steps, run_rows }, index) => ({
    version: versionName(number),
    follows: versionName(sealed[index - 1]?.number ?? 0),
    transactions,
    run,
    settings: sortedByName(settings),
    steps: bundleSteps(steps, facts.get(number) ?? []),
    rows: run_rows ? bundleSteps(run_rows, Array(run_rows.length).fill({})) : undefined,
  }));
  return withRolesOf({ format: FORMAT, database: 'PostgreSQL', versions }, { from: workspace.family });
}
