import type { Connection } from 'mysql2/promise';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import { tablesWritten } from '../../../../../shared/engines/mysql/capture/mentions.js';
import { PROGRESS_TABLE } from '../../../../../shared/engines/mysql/own-table.js';
import type { BackStep, Run } from '../../../../blueprints/stepwise/engine.js';
import { quoteName } from '../../quote.js';
import { rows } from '../../servers/connections.js';
import { runSteps } from '../apply/apply.js';
import { blame } from '../apply/step-failure.js';
import { useSettings } from '../shape/settings.js';
import { readShape } from '../shape/shape.js';
import { outlineOf } from '../statements/outline.js';

/** A step with guards runs under a lock, so that no row can arrive between their verdict and the drop. */
export async function runBack(
  connection: Connection,
  database: string,
  run: Run & { steps: BackStep[] },
): Promise<void> {
  const steps: BackStep[] = run.steps;
  let { from } = run;
  // A transaction that would hold a later step up stops it here, before anything has changed.
  const { parts } = await readShape(connection);
  const tables = steps
    .slice(from)
    .flatMap(tablesOf)
    .filter((table) => `table ${table}` in parts);
  await withTablesLocked(connection, tables, async () => {});
  for (const [at, step] of steps.entries()) {
    if (at < from || !step.guards?.length) continue;
    await runSteps(connection, database, { ...run, steps: steps.slice(0, at), from });
    const locked = [outlineOf(step.sql).name, ...(run.journal ? [PROGRESS_TABLE] : [])];
    await withTablesLocked(connection, locked, async () => {
      await useSettings(connection);
      for (const { sql, loss } of step.guards ?? []) {
        if ((await rows(connection, sql).catch(blame(step))).length > 0)
          throw new Error(`data would be lost, since ${loss}`);
      }
      await runSteps(connection, database, { ...run, steps: steps.slice(0, at + 1), from: at });
    });
    from = at + 1;
  }
  await runSteps(connection, database, { ...run, from });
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
