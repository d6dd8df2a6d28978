import type { Connection } from 'mysql2/promise';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import type { Progress, VersionSteps } from '../../../../engine/schema.js';
import { quoteName } from '../../quote.js';
import { fingerprint } from '../shape/shape.js';
import { outlineOf } from '../statements/outline.js';
import { type Doubt, writeRecord } from './progress.js';
import { FailedStep } from './step-failure.js';
import { commitsItself, runStep, stepsToRepeat, temporaryTableMadeBy } from './steps.js';

export const WORKSPACE_LOCK_WAIT_MS = 5_000;

export interface Run {
  steps: Step[];
  /** How many are committed already. */
  from: number;
  /** Data steps commit where the workspace did, and not only where DDL makes them. */
  asWritten?: boolean;
  /** Absent where nothing could go on after a crash. */
  journal?: { database: string; save(stepsDone: number, doubt?: Doubt): Promise<void> };
}

/** MySQL counts whole seconds. */
export async function boundLockWaits(connection: Connection, timeoutMs: number): Promise<void> {
  const seconds = Math.ceil(timeoutMs / 1000);
  if (seconds > 0) await connection.query(`SET lock_wait_timeout = ${seconds}, innodb_lock_wait_timeout = ${seconds}`);
}

/** Runs each of `versions` that lies past `progress`, and records each step. */
export async function applyVersions(
  connection: Connection,
  database: string,
  progress: Progress,
  versions: VersionSteps[],
): Promise<void> {
  let { version, stepsDone: from } = progress;
  for (const { number, steps, transactions } of versions.filter(({ number }) => number > progress.version)) {
    const save = (stepsDone: number, doubt?: Doubt): Promise<void> =>
      writeRecord(
        connection,
        stepsDone < steps.length ? { version, stepsDone, partOf: number, doubt } : { version: number, stepsDone: 0 },
      );
    await runSteps(connection, { steps, from, asWritten: transactions === 'as_written', journal: { database, save } });
    [version, from] = [number, 0];
  }
}

/** After a failure, the journal has just the steps that are committed. */
export async function runSteps(connection: Connection, { steps, from, asWritten, journal }: Run): Promise<void> {
  for (const step of stepsToRepeat(steps, from)) await runStep(connection, step);
  let saved = -1;
  for (let at = from; at < steps.length; ) {
    const step = steps[at] as Step;
    if (commitsItself(step)) {
      await journal?.save(at, await doubtOf(connection, journal.database, step));
      await runStep(connection, step).catch(async (error: unknown) => {
        if (error instanceof FailedStep) await journal?.save(at);
        throw error;
      });
      at++;
      continue;
    }
    if (at > from && at !== saved) await journal?.save(at);
    await connection.query('START TRANSACTION');
    try {
      let last: Step;
      do {
        last = steps[at++] as Step;
        await runStep(connection, last);
      } while (at < steps.length && !commitsItself(steps[at] as Step) && !(asWritten && last.commits));
      await journal?.save(at);
      await connection.query('COMMIT');
      saved = at;
    } catch (error) {
      await connection.query('ROLLBACK').catch(() => {});
      throw error;
    }
  }
  if (saved !== steps.length) await journal?.save(steps.length);
  const left = steps.flatMap((step) => temporaryTableMadeBy(step) ?? []).map(quoteName);
  if (left.length > 0) await connection.query(`DROP TEMPORARY TABLE IF EXISTS ${[...new Set(left)].join(', ')}`);
}

/** A step that names no object, such as TRUNCATE or CALL, is run again. */
async function doubtOf(connection: Connection, database: string, step: Step): Promise<Doubt | undefined> {
  const { objects } = outlineOf(step.sql, step.settings);
  if (step.temporary || objects.length === 0) return undefined;
  return { objects, fingerprint: await fingerprint(connection, database, objects) };
}
