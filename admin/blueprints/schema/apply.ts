import type pg from 'pg';
import type { Step, Transactions } from '../../../shared/catalog/tables/blueprints.js';
import { codeOf, isUnreachable, messageOf } from '../../../shared/errors.js';
import { runConcurrentStep } from './concurrent-step.js';
import { replaceKeyword, runDiscardingRows, settingsSql } from './steps.js';
import { type Progress, recordSql } from './version-record.js';

const UNSAFE_NEW_ENUM_VALUE = '55P04';

export interface VersionSteps {
  number: number;
  steps: Step[];
  transactions?: Transactions;
  run?: boolean;
  run_rows?: Step[] | null;
}

/** PostgreSQL rejected a step. Nothing of its transaction remains. */
export class StepFailure extends Error {
  readonly code: string | undefined;

  constructor(
    readonly step: Step,
    cause: unknown,
  ) {
    super(messageOf(cause), { cause });
    this.code = codeOf(cause);
  }
}

/**
 * Takes a database from `progress` through each later one of `versions`, on the owner's connection.
 * A version is one transaction unless PostgreSQL cannot run it so; then each commit records how far it has come.
 */
export async function applyVersions(
  client: pg.Client,
  progress: Progress,
  versions: VersionSteps[],
  lockTimeoutMs = 0,
): Promise<void> {
  for (const { number, steps } of versions) {
    if (number <= progress.version) continue;
    const recordAt = (done: number): string =>
      recordSql(done === steps.length ? { version: number, stepsDone: 0 } : { version: number - 1, stepsDone: done });
    let done = number === progress.version + 1 ? progress.stepsDone : 0;
    do {
      const step = steps[done];
      if (step?.concurrent) {
        await runConcurrentStep(client, step).catch(blame(step));
        await client.query(recordAt(++done));
      } else {
        const from = done;
        done += await commitLongestRun(client, steps.slice(from), (count) => recordAt(from + count), lockTimeoutMs);
      }
    } while (done < steps.length);
  }
}

/** Commits as many of the first steps as one transaction can hold, and resolves to their number. */
async function commitLongestRun(
  client: pg.Client,
  steps: Step[],
  recordAfter: (count: number) => string,
  lockTimeoutMs: number,
): Promise<number> {
  const concurrent = steps.findIndex((step) => step.concurrent);
  let run = concurrent < 0 ? steps : steps.slice(0, concurrent);
  for (;;) {
    try {
      await runTransaction(client, run, lockTimeoutMs, `${recordAfter(run.length)} COMMIT`);
      return run.length;
    } catch (error) {
      if (!needsEnumCommit(error)) throw error;
      const added = run.slice(0, run.indexOf(error.step)).findLastIndex((step) => step.addsEnumValue);
      if (added < 0) throw error;
      run = run.slice(0, added + 1);
    }
  }
}

/** Runs what `applyVersions` would, and rolls it back. It cannot see past the first use of a new enum value. */
export async function rehearseVersions(
  client: pg.Client,
  progress: Progress,
  versions: VersionSteps[],
  lockTimeoutMs: number,
): Promise<void> {
  const steps = versions
    .flatMap(({ number, steps }) => (number > progress.version ? steps : []))
    .slice(progress.stepsDone)
    .map((step) => (step.concurrent ? { ...step, sql: replaceKeyword(step.sql, 'concurrently', '') } : step));
  await runTransaction(client, steps, lockTimeoutMs, 'ROLLBACK').catch((error: unknown) => {
    if (!needsEnumCommit(error)) throw error;
  });
}

async function runTransaction(client: pg.Client, steps: Step[], lockTimeoutMs: number, ending: string): Promise<void> {
  let unsent = `BEGIN; SET LOCAL lock_timeout = ${lockTimeoutMs};`;
  let settings = '';
  try {
    for (const [index, step] of steps.entries()) {
      const wanted = settingsSql(step);
      if (wanted !== settings) unsent += wanted;
      settings = wanted;
      if (step.kind === 'data' && steps[index - 1]?.kind !== 'data') unsent += 'SET CONSTRAINTS ALL DEFERRED;';
      // Some settings govern how a message is read, so they cannot share one with the step.
      if (unsent) await client.query(unsent);
      unsent = '';
      await runDiscardingRows(client, step.runAs ?? step.sql).catch(blame(step));
      // A table with checks still pending cannot be altered.
      if (step.kind === 'data' && steps[index + 1]?.kind !== 'data') {
        await client.query('SET CONSTRAINTS ALL IMMEDIATE').catch(blame(step));
      }
    }
    await client.query(unsent + ending);
  } catch (error) {
    await client.query('ROLLBACK').catch(() => {});
    throw error;
  }
}

function blame(step: Step): (error: unknown) => never {
  return (error) => {
    throw isUnreachable(error) ? error : new StepFailure(step, error);
  };
}

function needsEnumCommit(error: unknown): error is StepFailure {
  return error instanceof StepFailure && error.code === UNSAFE_NEW_ENUM_VALUE;
}
