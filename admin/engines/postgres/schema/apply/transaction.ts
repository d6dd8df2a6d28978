import type pg from 'pg';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import { blame, FailedStep } from './step-failure.js';
import { LIFT_FORCED_SECURITY, RESTORE_FORCED_SECURITY, runDiscardingRows, settingsSql } from './steps.js';

/** Runs steps in one transaction, which `ending` closes. If it throws, nothing of them remains. */
export async function runTransaction(
  client: pg.Client,
  steps: Step[],
  lockTimeoutMs: number,
  ending: string,
): Promise<void> {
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
    // Some settings govern how a message is read, so they cannot share one with the step.
    if (unsent) await client.query(unsent).catch(blame(step));
    await runDiscardingRows(client, step.runAs ?? step.sql).catch(blame(step));
    // A table with checks still pending cannot be altered.
    if (step.kind === 'data' && steps[index + 1]?.kind !== 'data') {
      const restore = liftsSecurity ? RESTORE_FORCED_SECURITY : '';
      await client.query(`SET CONSTRAINTS ALL IMMEDIATE; ${restore}`).catch(blame(step));
    }
    unsent = step.endsTemporary ? 'DISCARD TEMP;' : '';
  }
  return unsent;
}
