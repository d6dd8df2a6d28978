import type pg from 'pg';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import type { Progress, VersionSteps } from '../../../../engine/schema.js';
import { runConcurrentStep } from './concurrent-step.js';
import { blame, FailedStep } from './step-failure.js';
import { withoutConcurrently } from './steps.js';
import { runTransaction } from './transaction.js';
import { recordSql } from './version-record.js';

/**
 * Takes a database from `progress` through each later one of `versions`, on the owner's connection. A version is one
 * transaction unless it is `as_written` or PostgreSQL cannot run it so; then each commit records how far it has come.
 */
export async function applyVersions(
  client: pg.Client,
  progress: Progress,
  versions: VersionSteps[],
  lockTimeoutMs = 0,
): Promise<void> {
  let { version: whole, stepsDone: done } = progress;
  for (const { number, steps, transactions } of versions) {
    if (number <= progress.version) continue;
    if (done > 0 && number !== (progress.partOf ?? whole + 1)) {
      throw new Error('it holds a part of a version that is withdrawn; roll it back');
    }
    const recordAt = (stepsDone: number): string =>
      recordSql(
        stepsDone === steps.length ? { version: number, stepsDone: 0 } : { version: whole, stepsDone, partOf: number },
      );
    do {
      const from = done;
      const part = { steps: steps.slice(from), asWritten: transactions === 'as_written', lockTimeoutMs };
      done += await commitFirstSteps(client, part, (count) => recordAt(from + count));
    } while (done < steps.length);
    [whole, done] = [number, 0];
  }
}

/** Commits as many of the first steps as belong in one transaction, and resolves to their number. */
async function commitFirstSteps(
  client: pg.Client,
  { steps, asWritten, lockTimeoutMs }: { steps: Step[]; asWritten: boolean; lockTimeoutMs: number },
  recordAfter: (count: number) => string,
): Promise<number> {
  const runAlone = async (step: Step): Promise<number> => {
    await runConcurrentStep(client, step).catch(blame(step));
    await client.query(recordAfter(1));
    return 1;
  };
  if (steps[0]?.concurrent) return runAlone(steps[0]);
  const last = steps.findIndex((step, index) => (asWritten && step.commits) || steps[index + 1]?.concurrent);
  let run = last < 0 ? steps : steps.slice(0, last + 1);
  for (;;) {
    try {
      await runTransaction(client, run, lockTimeoutMs, `${recordAfter(run.length)} COMMIT`);
      return run.length;
    } catch (error) {
      if (!(error instanceof FailedStep)) throw error;
      const before = run.slice(0, run.indexOf(error.step));
      // Whether a block or procedure commits shows only when it tries to.
      if (asWritten && error.triedToCommit) {
        if (before.length === 0) return runAlone(error.step);
        run = before;
      } else {
        run = before.slice(0, before.findLastIndex((step) => step.addsEnumValue) + 1);
        if (!error.usedNewEnumValue || run.length === 0) throw error;
      }
    }
  }
}

/** Runs what `applyVersions` would in one transaction, and rolls it back. It stops where a commit is needed. */
export async function rehearseVersions(
  client: pg.Client,
  progress: Progress,
  versions: VersionSteps[],
  lockTimeoutMs: number,
): Promise<void> {
  const steps = versions
    .flatMap(({ number, steps }) => (number > progress.version ? steps : []))
    .slice(progress.stepsDone)
    .map(withoutConcurrently);
  await runTransaction(client, steps, lockTimeoutMs, 'ROLLBACK').catch((error: unknown) => {
    if (!(error instanceof FailedStep && (error.usedNewEnumValue || error.triedToCommit))) throw error;
  });
}
