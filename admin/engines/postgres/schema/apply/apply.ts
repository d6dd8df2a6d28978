import type pg from 'pg';
import { PostgresError } from 'pg-error-enum';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import { withExtensionRights } from '../../../../../shared/engines/postgres/extensions.js';
import { codeOf } from '../../../../../shared/errors.js';
import type { Progress, VersionSteps } from '../../../../engine/schema.js';
import { LIFT_FOR_AGENT, LIFT_FORCED_SECURITY, RESTORE_FORCED_SECURITY } from '../../databases/row-security.js';
import { blame, FailedStep } from './step-failure.js';
import { checksForeignKey, replaceKeyword, runDiscardingRows, settingsSql, withoutConcurrently } from './steps.js';
import { recordSql } from './version-record.js';

/** These wait for older transactions to end, but lock no table against others meanwhile. */
const LOCK_WAIT = '60s';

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

/** Runs steps in one transaction, which `ending` closes. If it throws, nothing of them remains. */
async function runTransaction(client: pg.Client, steps: Step[], lockTimeoutMs: number, ending: string): Promise<void> {
  const attempt = async (liftsSecurity: boolean): Promise<void> => {
    try {
      const unsent = await runSteps(client, steps, `BEGIN; SET LOCAL lock_timeout = ${lockTimeoutMs};`, liftsSecurity);
      await client.query(`${unsent} RESET ROLE; ${ending}`);
    } catch (error) {
      await client.query('ROLLBACK').catch(() => {});
      throw error;
    }
  };
  await attempt(false).catch((error: unknown) => {
    // Views and SECURITY DEFINER functions read as the owner. Lifting locks every forced table, so it comes second.
    if (error instanceof FailedStep && error.metRowSecurity) return attempt(true);
    throw error;
  });
}

/** Resolves to the SQL that is left to send with the next message. */
async function runSteps(client: pg.Client, steps: Step[], opening: string, liftsSecurity: boolean): Promise<string> {
  let unsent = opening;
  let settings = '';
  for (const [index, step] of steps.entries()) {
    const wanted = settingsSql(step);
    if (wanted !== settings) unsent += wanted;
    settings = wanted;
    if (step.kind === 'data' && steps[index - 1]?.kind !== 'data') {
      unsent += `${liftsSecurity ? LIFT_FORCED_SECURITY : ''}; SET CONSTRAINTS ALL DEFERRED;`;
    }
    const liftsForKey = liftsSecurity && checksForeignKey(step);
    if (liftsForKey) unsent += `${LIFT_FOR_AGENT};`;
    // Some settings govern how a message is read, so they cannot share one with the step.
    if (unsent) await client.query(unsent).catch(blame(step));
    await runDiscardingRows(
      client,
      step.runAs ?? (step.kind === 'schema' ? withExtensionRights(step.sql) : step.sql),
    ).catch(blame(step));
    if (liftsForKey) await client.query(RESTORE_FORCED_SECURITY);
    // A table with checks still pending cannot be altered.
    if (step.kind === 'data' && steps[index + 1]?.kind !== 'data') {
      const restore = liftsSecurity ? RESTORE_FORCED_SECURITY : '';
      await client.query(`SET CONSTRAINTS ALL IMMEDIATE; ${restore}`).catch(blame(step));
    }
    unsent = step.endsTemporary ? 'DISCARD TEMP;' : '';
  }
  return unsent;
}

/** Runs a step that commits as it goes. An earlier run may have been cut off at any point, or just after its end. */
async function runConcurrentStep(client: pg.Client, step: Step): Promise<void> {
  await client.query(`${settingsSql(step)} SET lock_timeout = '${LOCK_WAIT}'`);
  if (step.concurrent === 'create-index') await buildIndex(client, step);
  else if (step.concurrent === 'detach-partition') await detachPartition(client, step);
  else await runDiscardingRows(client, step.sql);
  await client.query(`RESET ROLE; ${step.endsTemporary ? 'DISCARD TEMP' : ''}`);
}

async function buildIndex(client: pg.Client, { sql, index = '' }: Step): Promise<void> {
  if (await keepIfValid(client, index)) return;
  try {
    await client.query(sql);
  } catch (error) {
    // An invalid index still slows writes, may refuse them, and would satisfy IF NOT EXISTS.
    await keepIfValid(client, index).catch(() => {});
    throw error;
  }
}

/** Resolves to whether a valid index has that name. An invalid one is dropped. */
async function keepIfValid(client: pg.Client, index: string): Promise<boolean> {
  const { rows } = await client.query<{ indisvalid: boolean }>(
    'SELECT indisvalid FROM pg_catalog.pg_index WHERE indexrelid = pg_catalog.to_regclass($1)',
    [index],
  );
  if (rows[0]?.indisvalid === false) await client.query(`DROP INDEX CONCURRENTLY ${index}`);
  return rows[0]?.indisvalid === true;
}

async function detachPartition(client: pg.Client, { sql }: Step): Promise<void> {
  try {
    await client.query(sql);
  } catch (error) {
    const wasHalfDone = codeOf(error) === PostgresError.OBJECT_NOT_IN_PREREQUISITE_STATE;
    const wasDone =
      codeOf(error) === PostgresError.UNDEFINED_TABLE &&
      (error as pg.DatabaseError).routine !== 'RangeVarGetRelidExtended';
    if (wasHalfDone) await client.query(replaceKeyword(sql, 'concurrently', 'FINALIZE'));
    else if (!wasDone) throw error;
  }
}
