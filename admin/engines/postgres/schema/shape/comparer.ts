import type { StoredShape } from '../../../../../shared/catalog/tables/blueprints.js';
import type { Workspace } from '../../../../../shared/catalog/tables/core.js';
import { once } from '../../../../../shared/concurrency.js';
import { type Difference, describeDifferences } from '../../../../blueprints/differences.js';
import { readSteps, readVersionShape } from '../../../../blueprints/versions.js';
import type { VersionComparer } from '../../../../engine/schema.js';
import type { Services } from '../../../../services.js';
import { withScratch } from '../apply/scratch.js';
import { differencesInMeaning, mayBeReprint, readsClock, withoutReprints } from './equivalence.js';
import { withoutWorkOfFunctions } from './made-by-functions.js';
import { readShape } from './shape.js';

type Blueprint = Pick<Workspace, 'id' | 'family' | 'created_at'>;

/** Compares tenants' schemas with versions. */
export function versionComparer(services: Services, workspace: Blueprint): VersionComparer {
  const shapes = new Map<string, Promise<StoredShape>>();
  const clocks = new Map<string, Promise<Date | undefined>>();
  const verdicts = new Map<string, Promise<Difference[]>>();
  return async (version, server, shape) => {
    const place = { workspace, version, server };
    const key = `${version} ${shape.major}`;
    // Each major version of PostgreSQL prints definitions its own way, so on another one the version is built anew.
    const expected = await once(shapes, key, async () => {
      const sealed = await readVersionShape(services.catalog, workspace.id, version);
      return sealed?.major === shape.major ? sealed : withScratch(services, place, readShape);
    });
    const since = await once(clocks, key, () => clockSince(services, workspace, version));
    const differences = withoutWorkOfFunctions(expected, differencesInMeaning(expected, shape, since));
    const doubtful = differences.filter(mayBeReprint);
    if (doubtful.length === 0) return describeDifferences(differences);
    const real = await once(verdicts, key + JSON.stringify(doubtful), () =>
      withScratch(services, place, async (client) => withoutReprints(client, await readShape(client), doubtful, since)),
    );
    return describeDifferences(
      differences.filter((each) => !mayBeReprint(each) || real.some(({ label }) => label === each.label)),
    );
  };
}

/** Set if a statement up to that version, or one of `pending`, holds a literal such as `'now'`. */
export async function clockSince(
  { catalog }: Services,
  workspace: Blueprint,
  version: number,
  pending: { kind: string; sql: string }[] = [],
): Promise<Date | undefined> {
  const sealed = (await readSteps(catalog, workspace.id, 0, version)).flatMap(({ steps }) => steps);
  const any = [...sealed, ...pending].some(({ kind, sql }) => kind === 'schema' && readsClock(sql));
  return any ? workspace.created_at : undefined;
}
