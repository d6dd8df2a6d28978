import type pg from 'pg';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import { codeOf } from '../../../../../shared/errors.js';
import { replaceKeyword, runDiscardingRows, settingsSql } from './steps.js';

/** These wait for older transactions to end, but lock no table against others meanwhile. */
const LOCK_WAIT = '60s';
const NOT_IN_REQUIRED_STATE = '55000';
const UNDEFINED_TABLE = '42P01';

/** Runs a step that commits as it goes. An earlier run may have been cut off at any point, or just after its end. */
export async function runConcurrentStep(client: pg.Client, step: Step): Promise<void> {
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
    const wasHalfDone = codeOf(error) === NOT_IN_REQUIRED_STATE;
    const wasDone =
      codeOf(error) === UNDEFINED_TABLE && (error as pg.DatabaseError).routine !== 'RangeVarGetRelidExtended';
    if (wasHalfDone) await client.query(replaceKeyword(sql, 'concurrently', 'FINALIZE'));
    else if (!wasDone) throw error;
  }
}
