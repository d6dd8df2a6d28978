import type { Step } from '../../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase } from '../../../shared/catalog/tables/core.js';
import type { FillOptions } from '../../engine/dumps.js';
import { StepFailure, type StepSource, type VersionPlace, type VersionSteps } from '../../engine/schema.js';
import { engineOf } from '../../engine.js';
import { createDatabase, discardDatabase } from '../../servers/databases.js';
import type { Services } from '../../services.js';
import { withScratchDatabase } from '../templates.js';
import type { StepEngine, StepRunner } from './engine.js';

/** A replay meets hardly any rows, so one that takes this long would never end. */
export const REPLAY_LIMIT_MS = 600_000;
export const WORKSPACE_LOCK_WAIT_MS = 5_000;

type Work<Result> = (runner: StepRunner, database: PlacedDatabase) => Promise<Result>;

/** Lends the owner's session, and cancels what that is running after `limitMs`. */
export function withTimeLimit<Result>(
  engine: StepEngine,
  services: Services,
  database: PlacedDatabase,
  limitMs: number,
  work: Work<Result>,
): Promise<Result> {
  return engine.connect(services, database, (runner) => interruptAfter(runner, limitMs, () => work(runner, database)));
}

/** 0 is no limit. */
export function interruptAfter<Result>(
  runner: StepRunner,
  limitMs: number,
  work: () => Promise<Result>,
): Promise<Result> {
  const timer = limitMs > 0 ? setInterval(() => void runner.interrupt().catch(() => {}), limitMs) : undefined;
  return work().finally(() => clearInterval(timer));
}

/** Lends the owner's session in a database at a version, which is dropped afterwards. */
export function withScratch<Result>(
  engine: StepEngine,
  services: Services,
  place: VersionPlace,
  work: Work<Result>,
): Promise<Result> {
  return withScratchDatabase(services, place, (scratch) =>
    withTimeLimit(engine, services, scratch, REPLAY_LIMIT_MS, work),
  );
}

/** The same with a copy of a database, on which to try what no transaction could take back. */
export async function withCopy<Result>(
  engine: StepEngine,
  services: Services,
  source: PlacedDatabase,
  work: Work<Result>,
  options?: FillOptions,
): Promise<Result> {
  const { server, family, owner_id: ownerId } = source;
  const wanted = { server, family, ownerId, kind: 'scratch', content: 'for-restore', keepFor: '1 day' } as const;
  const copy = await createDatabase(services, wanted);
  try {
    await engineOf(server).dumps.copy(services, source, copy, options);
    return await engine.connect(services, copy, (runner) => work(runner, copy));
  } finally {
    await discardDatabase(services.catalog, copy.id);
  }
}

export function stepsOf(engine: StepEngine, changes: StepSource[]): Step[] {
  return engine.stepsOf?.(changes) ?? changes.map(engine.stepOf);
}

/** Resolves to the changes that failed. */
export async function replayEach<Given extends StepSource>(
  engine: StepEngine,
  runner: StepRunner,
  changes: Given[],
): Promise<Given[]> {
  const failed: Given[] = [];
  for (const change of changes) {
    await runner.runStep(engine.stepOf(change)).catch((error: unknown) => {
      if (!(error instanceof StepFailure)) throw error;
      failed.push(change);
    });
  }
  return failed;
}

/**
 * A new database runs no command. It gets such a version's schema on emptied tables, whose rows that command would
 * have had to adapt, and then all the rows that the command left in an empty copy.
 */
export async function applyToNewDatabase(runner: StepRunner, versions: VersionSteps[]): Promise<void> {
  for (const version of versions) {
    if (version.run) await runner.emptyTables();
    await runner.runSteps({ steps: stepsForNewDatabase(version), from: 0 });
  }
}

export function stepsForNewDatabase({ steps, run, run_rows }: VersionSteps): Step[] {
  return run ? [...steps.filter(({ kind }) => kind === 'schema'), ...(run_rows ?? [])] : steps;
}
