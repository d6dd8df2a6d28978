import type { StoredShape } from '../../../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase, Workspace } from '../../../../shared/catalog/tables/core.js';
import { once } from '../../../../shared/concurrency.js';
import { type Difference, describeDifferences } from '../../../blueprints/differences.js';
import { type NewVersions, tryOnEachSort } from '../../../blueprints/other-servers.js';
import { cannotRun, judgeDifferences, notReplayable } from '../../../blueprints/verdicts.js';
import { readSteps, readVersionShape } from '../../../blueprints/versions.js';
import {
  type DraftVersion,
  type Proof,
  type ProofOptions,
  type Purpose,
  StepFailure,
  type VersionComparer,
  type VersionPlace,
  type VersionSteps,
} from '../../../engine/schema.js';
import { createDatabase, discardDatabase } from '../../../servers/databases.js';
import type { Services } from '../../../services.js';
import { queryServer, withDatabase } from '../servers/connections.js';
import { runSteps } from './apply/apply.js';
import { createRecord } from './apply/progress.js';
import { applyToNewDatabase, emptyTables } from './apply/rows.js';
import { REPLAY_LIMIT_MS, replayEach, withCopy, withScratch, withTimeLimit } from './apply/scratch.js';
import { stepsOf } from './apply/steps.js';
import { compareShapes, readShape, stored } from './shape/shape.js';

export async function build(services: Services, place: VersionPlace, purpose: Purpose): Promise<PlacedDatabase> {
  const { workspace, version, server } = place;
  const versions = await readSteps(services.catalog, workspace.id, 0, version);
  const database = await createDatabase(services, { ...purpose, server, family: workspace.family, content: 'empty' });
  try {
    await withDatabase(services, database, 'owner', async (connection) => {
      await createRecord(connection, version);
      await applyToNewDatabase(connection, versions);
    });
    return database;
  } catch (error) {
    await discardDatabase(services.catalog, database.id).catch(() => {});
    throw error instanceof StepFailure ? cannotRun(place, error) : error;
  }
}

export async function prove(
  services: Services,
  draft: DraftVersion,
  database: PlacedDatabase,
  { transactions = 'single', byCommand }: ProofOptions,
): Promise<Proof> {
  const changes = draft.changes.filter(({ kind }) => !byCommand || kind === 'schema');
  const steps = stepsOf(changes);
  const shape = await withTimeLimit(services, database, REPLAY_LIMIT_MS, async (connection) => {
    if (byCommand) await emptyTables(connection);
    await runSteps(connection, { steps, from: 0 });
    const shape = await readShape(connection);
    const history = [...draft.history.steps].flatMap(([table, step]) => (`table ${table}` in shape.parts ? step : []));
    await runSteps(connection, { steps: history, from: 0 });
    steps.push(...history);
    return shape;
  }).catch((error: unknown) => {
    throw error instanceof StepFailure ? notReplayable(draft, error, changes[steps.indexOf(error.step)]) : error;
  });
  const differences = await realDifferences(shape, draft.shape, () => reprint(services, database));
  const warnings = await judgeDifferences(services.catalog, draft, differences, (history) =>
    withScratch(services, { ...draft, version: 0 }, async (connection) => ({
      failed: await replayEach(connection, history),
      remaining: compareShapes(await readShape(connection), draft.shape),
    })),
  );
  const given = { workspace: draft.workspace, server: draft.server, previous: draft.previous.number };
  warnings.push(...(await tryOnOtherServers(services, given, [{ number: 0, steps, run: byCommand }])));
  return { steps, shape: stored(shape), warnings, transactions };
}

export function tryOnOtherServers(
  services: Services,
  given: Omit<NewVersions, 'sortOf' | 'apply'>,
  versions: VersionSteps[],
): Promise<string[]> {
  return tryOnEachSort(services, {
    ...given,
    async sortOf(server) {
      const [row] = await queryServer<{ version: string }>(services, server, 'SELECT @@version AS version');
      const release = row?.version.split('.', 2).join('.') ?? '';
      return { key: release, major: Number(release), name: `MySQL ${release}` };
    },
    apply: (database) =>
      withDatabase(services, database, 'owner', (connection) => applyToNewDatabase(connection, versions)),
  });
}

export function comparer(services: Services, workspace: Workspace): VersionComparer {
  const shapes = new Map<string, Promise<StoredShape>>();
  return async (version, server, shape) => {
    const place = { workspace, version, server };
    const key = `${version} ${shape.major}`;
    const expected = await once(shapes, key, async () => {
      const sealed = await readVersionShape(services.catalog, workspace.id, version);
      return sealed?.major === shape.major ? sealed : withScratch(services, place, readShape);
    });
    const reprinted = (): Promise<StoredShape> =>
      once(shapes, `${key} again`, () => withScratch(services, place, (_, scratch) => reprint(services, scratch)));
    return describeDifferences(await realDifferences(expected, shape, reprinted));
  };
}

/** A view or an expression that was restored from its printed form may print otherwise again. */
async function realDifferences(
  expected: StoredShape,
  actual: StoredShape,
  reprinted: () => Promise<StoredShape>,
): Promise<Difference[]> {
  const differences = compareShapes(expected, actual);
  if (!differences.some((each) => each.expected?.includes('(') && each.actual)) return differences;
  const { parts } = await reprinted();
  return differences.filter(({ label, actual }) => actual === undefined || actual !== parts[label]);
}

function reprint(services: Services, database: PlacedDatabase): Promise<StoredShape> {
  return withCopy(services, database, readShape, { schemaOnly: true });
}
