import type { Connection } from 'mysql2/promise';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import type { Doubt, Run } from '../../../../blueprints/stepwise/engine.js';
import { quoteName } from '../../quote.js';
import { fingerprint } from '../shape/shape.js';
import { outlineOf } from '../statements/outline.js';
import { InsertId } from './insert-id.js';
import { FailedStep } from './step-failure.js';
import { commitsItself, runStep, stepsToRepeat, temporaryTableMadeBy } from './steps.js';

/** MySQL counts whole seconds. */
export async function boundLockWaits(connection: Connection, timeoutMs: number): Promise<void> {
  const seconds = Math.ceil(timeoutMs / 1000);
  if (seconds > 0) await connection.query(`SET lock_wait_timeout = ${seconds}, innodb_lock_wait_timeout = ${seconds}`);
}

/** After a failure, the journal has just the steps that are committed. */
export async function runSteps(connection: Connection, database: string, run: Run): Promise<void> {
  const { steps, from, asWritten, journal } = run;
  const insertId = new InsertId(connection, run);
  const save = async (at: number): Promise<void> => journal?.(at, { carried: await insertId.read() });
  await insertId.restore();
  for (const step of stepsToRepeat(steps, from)) {
    await insertId.requireFor(step);
    await runStep(connection, step);
    await insertId.restore();
  }
  let saved = -1;
  for (let at = from; at < steps.length; ) {
    const step = steps[at] as Step;
    if (commitsItself(step)) {
      await insertId.requireFor(step);
      const carried = journal && (await insertId.read());
      await journal?.(at, { carried, doubt: await doubtOf(connection, database, step) });
      await runStep(connection, step).catch(async (error: unknown) => {
        if (error instanceof FailedStep) await journal?.(at, { carried });
        throw error;
      });
      at++;
      continue;
    }
    if (at > from && at !== saved) await save(at);
    await connection.query('START TRANSACTION');
    try {
      let last: Step;
      do {
        last = steps[at++] as Step;
        await insertId.requireFor(last);
        await runStep(connection, last);
      } while (at < steps.length && !commitsItself(steps[at] as Step) && !(asWritten && last.commits));
      await save(at);
      await connection.query('COMMIT');
      saved = at;
    } catch (error) {
      await connection.query('ROLLBACK').catch(() => {});
      throw error;
    }
  }
  if (saved !== steps.length) await save(steps.length);
  const left = steps.flatMap((step) => temporaryTableMadeBy(step) ?? []).map(quoteName);
  if (left.length > 0) await connection.query(`DROP TEMPORARY TABLE IF EXISTS ${[...new Set(left)].join(', ')}`);
}

/** A step that names no object, such as TRUNCATE or CALL, is run again. */
async function doubtOf(connection: Connection, database: string, step: Step): Promise<Doubt | undefined> {
  const { objects } = outlineOf(step.sql, step.settings);
  if (step.temporary || objects.length === 0) return undefined;
  return { objects, fingerprint: await fingerprint(connection, database, objects) };
}
