/** No transaction can take DDL back. So a way back is first tried on a copy with the tenant's rows, and then journalled. */

import { createHash } from 'node:crypto';
import type { Connection } from 'mysql2/promise';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase } from '../../../../../shared/catalog/tables/core.js';
import type { WayBack } from '../../../../../shared/catalog/tables/rollouts.js';
import { tablesWritten } from '../../../../../shared/engines/mysql/capture/mentions.js';
import { PROGRESS_TABLE } from '../../../../../shared/engines/mysql/own-table.js';
import type { EarlierVersion } from '../../../../engine/schema.js';
import type { Services } from '../../../../services.js';
import { quoteName } from '../../quote.js';
import { rows } from '../../servers/connections.js';
import { boundLockWaits, type Run, runSteps } from '../apply/apply.js';
import { type Doubt, readRecord, writeRecord } from '../apply/progress.js';
import { withCopy } from '../apply/scratch.js';
import { blame } from '../apply/step-failure.js';
import { useSettings } from '../shape/settings.js';
import { readShape } from '../shape/shape.js';
import { outlineOf } from '../statements/outline.js';

export type BackStep = WayBack['steps'][number];

export async function goBack(
  services: Services,
  database: PlacedDatabase,
  connection: Connection,
  { steps, earlier, lockTimeoutMs }: { steps: BackStep[]; earlier: EarlierVersion; lockTimeoutMs: number },
): Promise<string[]> {
  const record = await readRecord(connection);
  const id = createHash('sha256')
    .update(JSON.stringify(steps.map(({ sql }) => sql)))
    .digest('hex');
  const from = record.back?.id === id ? record.back.stepsDone : 0;
  const differences = await withCopy(services, database, async (copy) => {
    await runBack(copy, { steps, from });
    return earlier.compare(await readShape(copy));
  });
  if (differences.length > 0) return differences;

  await boundLockWaits(connection, lockTimeoutMs);
  // A transaction that would hold a later step up stops it here, before anything has changed.
  const { parts } = await readShape(connection);
  const tables = steps.slice(from).flatMap(tablesOf);
  await withTablesLocked(
    connection,
    tables.filter((table) => `table ${table}` in parts),
    async () => {},
  );
  const save = (stepsDone: number, doubt?: Doubt): Promise<void> =>
    writeRecord(connection, { ...record, back: { id, stepsDone }, doubt });
  await runBack(connection, { steps, from, journal: { database: database.name, save } });
  await writeRecord(connection, { version: earlier.version, stepsDone: 0 });
  return [];
}

/** A step with guards runs under a lock, so that no row can arrive between their verdict and the drop. */
export async function runBack(connection: Connection, run: Run & { steps: BackStep[] }): Promise<void> {
  const steps: BackStep[] = run.steps;
  let { from } = run;
  for (const [at, step] of steps.entries()) {
    if (at < from || !step.guards?.length) continue;
    await runSteps(connection, { ...run, steps: steps.slice(0, at), from });
    const locked = [outlineOf(step.sql).name, ...(run.journal ? [PROGRESS_TABLE] : [])];
    await withTablesLocked(connection, locked, async () => {
      await useSettings(connection);
      for (const { sql, loss } of step.guards ?? []) {
        if ((await rows(connection, sql).catch(blame(step))).length > 0)
          throw new Error(`data would be lost, since ${loss}`);
      }
      await runSteps(connection, { ...run, steps: steps.slice(0, at + 1), from: at });
    });
    from = at + 1;
  }
  await runSteps(connection, { ...run, from });
}

function tablesOf({ kind, sql, settings }: Step): string[] {
  const { objects, tokens } = outlineOf(sql, settings);
  return kind === 'schema' ? objects.map(({ identity }) => identity) : tablesWritten(tokens);
}

async function withTablesLocked(connection: Connection, tables: string[], work: () => Promise<void>): Promise<void> {
  if (tables.length === 0) return;
  await connection.query(`LOCK TABLES ${[...new Set(tables)].map((table) => `${quoteName(table)} WRITE`).join(', ')}`);
  try {
    await work();
  } finally {
    await connection.query('UNLOCK TABLES');
  }
}
