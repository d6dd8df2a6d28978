import type { StoredShape } from '../../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase, Workspace } from '../../../shared/catalog/tables/core.js';
import { once } from '../../../shared/concurrency.js';
import {
  type Contents,
  type DraftVersion,
  type Proof,
  type ProofOptions,
  type Purpose,
  StepFailure,
  type ToolHistory,
  type VersionComparer,
  type VersionPlace,
  type VersionSteps,
} from '../../engine/schema.js';
import { createDatabase, discardDatabase } from '../../servers/databases.js';
import type { Services } from '../../services.js';
import { type Difference, describeDifferences } from '../differences.js';
import { type NewVersions, tryOnEachSort } from '../other-servers.js';
import { cannotRun, judgeDifferences, notReplayable } from '../verdicts.js';
import { readSteps, readVersion, readVersionShape } from '../versions.js';
import type { StepEngine, StepRunner } from './engine.js';
import { createRecord } from './progress.js';
import {
  applyToNewDatabase,
  REPLAY_LIMIT_MS,
  replayEach,
  stepsOf,
  WORKSPACE_LOCK_WAIT_MS,
  withCopy,
  withScratch,
  withTimeLimit,
} from './scratch.js';

/** Without what only its engine needs. */
export function stored({ major, parts }: StoredShape): StoredShape {
  return { major, parts };
}

export async function readHistory(runner: StepRunner, shape: StoredShape): Promise<ToolHistory> {
  return (await runner.readHistory?.(shape)) ?? { steps: new Map(), digest: '' };
}

export function inspect(
  engine: StepEngine,
  services: Services,
  database: PlacedDatabase,
  maxRowBytes?: number,
): Promise<Contents> {
  return engine.connect(services, database, async (runner) => {
    await runner.boundLockWaits(WORKSPACE_LOCK_WAIT_MS);
    const shape = await runner.readShape();
    return {
      shape: stored(shape),
      blank: engine.isBlank(shape),
      history: await readHistory(runner, shape),
      rows: maxRowBytes === undefined ? undefined : await runner.readRows(shape, maxRowBytes),
    };
  });
}

export async function build(
  engine: StepEngine,
  services: Services,
  place: VersionPlace,
  purpose: Purpose,
): Promise<PlacedDatabase> {
  const { workspace, version, server } = place;
  const versions = await readSteps(services.catalog, workspace.id, 0, version);
  const database = await createDatabase(services, { ...purpose, server, family: workspace.family, content: 'empty' });
  try {
    await engine.connect(services, database, async (runner) => {
      await createRecord(runner, version);
      await applyToNewDatabase(runner, versions);
    });
    return database;
  } catch (error) {
    await discardDatabase(services.catalog, database.id).catch(() => {});
    throw error instanceof StepFailure ? cannotRun(place, error) : error;
  }
}

export async function prove(
  engine: StepEngine,
  services: Services,
  draft: DraftVersion,
  database: PlacedDatabase,
  { transactions = 'single', byCommand }: ProofOptions,
): Promise<Proof> {
  const changes = draft.changes.filter(({ kind }) => !byCommand || kind === 'schema');
  await engine.requireSources?.(services, changes);
  const steps = stepsOf(engine, changes);
  const shape = await withTimeLimit(engine, services, database, REPLAY_LIMIT_MS, async (runner) => {
    if (byCommand) await runner.emptyTables();
    await runner.runSteps({ steps, from: 0 });
    const shape = await runner.readShape();
    const history = [...draft.history.steps].flatMap(([table, step]) => (`table ${table}` in shape.parts ? step : []));
    await runner.runSteps({ steps: history, from: 0 });
    steps.push(...history);
    return shape;
  }).catch((error: unknown) => {
    throw error instanceof StepFailure ? notReplayable(draft, error, changes[steps.indexOf(error.step)]) : error;
  });
  const differences = await realDifferences(engine, shape, draft.shape, () => reprint(engine, services, database));
  const warnings = await judgeDifferences(services.catalog, draft, differences, (history) =>
    withScratch(engine, services, { ...draft, version: 0 }, async (runner) => ({
      failed: await replayEach(engine, runner, history),
      remaining: engine.compareShapes(await runner.readShape(), draft.shape),
    })),
  );
  const given = { workspace: draft.workspace, server: draft.server, previous: draft.previous.number };
  warnings.push(...(await tryOnOtherServers(engine, services, given, [{ number: 0, steps, run: byCommand }])));
  return { steps, shape: stored(shape), warnings, transactions };
}

export function tryOnOtherServers(
  engine: StepEngine,
  services: Services,
  given: Omit<NewVersions, 'sortOf' | 'apply'>,
  versions: VersionSteps[],
): Promise<string[]> {
  return tryOnEachSort(services, {
    ...given,
    sortOf: (server) => engine.sortOf(services, server),
    apply: (database) => engine.connect(services, database, (runner) => applyToNewDatabase(runner, versions)),
  });
}

export function comparer(engine: StepEngine, services: Services, workspace: Workspace): VersionComparer {
  const shapes = new Map<string, Promise<StoredShape>>();
  return async (version, server, shape) => {
    const place = { workspace, version, server };
    const key = `${version} ${shape.major}`;
    const expected = await once(shapes, key, async () => {
      const sealed = await readVersionShape(services.catalog, workspace.id, version);
      return sealed?.major === shape.major ? sealed : withScratch(engine, services, place, (each) => each.readShape());
    });
    const reprinted = (): Promise<StoredShape> =>
      once(shapes, `${key} again`, () =>
        withScratch(engine, services, place, (_, scratch) => reprint(engine, services, scratch)),
      );
    const differences = await realDifferences(engine, expected, shape, reprinted);
    if (differences.length === 0) return [];
    const { settings } = await readVersion(services.catalog, workspace.id, version);
    return describeDifferences(differences.filter((difference) => !engine.tolerates?.(difference, settings)));
  };
}

/** What was restored from its printed form may print otherwise again. */
async function realDifferences(
  engine: StepEngine,
  expected: StoredShape,
  actual: StoredShape,
  reprinted: () => Promise<StoredShape>,
): Promise<Difference[]> {
  const differences = engine.compareShapes(expected, actual);
  if (!differences.some((each) => engine.mayPrintOtherwise?.(each))) return differences;
  const { parts } = await reprinted();
  return differences.filter(({ label, actual }) => actual === undefined || actual !== parts[label]);
}

function reprint(engine: StepEngine, services: Services, database: PlacedDatabase): Promise<StoredShape> {
  return withCopy(engine, services, database, (copy) => copy.readShape(), { schemaOnly: true });
}
