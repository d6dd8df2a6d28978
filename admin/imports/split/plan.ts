/** Which tables and columns of the source are copied. No I/O. */

import { ApiError } from '../../../shared/errors.js';
import type { Split } from '../../engine/imports.js';
import { type RoutedTable, routeTables } from './routing.js';
import type { Table } from './tables.js';

const MAX_TABLES = 1_000;

export interface PlannedTable extends RoutedTable {
  /** The columns to copy. */
  copied: string[];
  leftOut?: 'excluded' | 'not_in_workspace';
}

export interface Plan {
  tables: PlannedTable[];
  warnings: string[];
}

/** Without `targets`, the plan is for a workspace that has the source's own schema. */
export function planSplit(found: Table[], split: Split, targets = found): Plan {
  if (found.length > MAX_TABLES) throw refusal(`The source has over ${MAX_TABLES} tables; split it in parts.`);
  const excluded = split.exclude_tables.map((name) => name.replace(/^public\./, ''));
  const unknown = excluded.find((name) => !found.some((table) => table.name === name));
  if (unknown) throw refusal(`The source has no table "${unknown}" to exclude; check its spelling.`);

  const warnings: string[] = [];
  const tables = routeTables(found, split.routing_field).map((table): PlannedTable => {
    if (excluded.includes(table.name)) return Object.assign(table, { copied: [], leftOut: 'excluded' as const });
    const target = targets.find(({ sql }) => sql === table.sql);
    const copied = chooseColumns(table, target, warnings);
    return Object.assign(table, { copied, leftOut: copied.length > 0 ? undefined : ('not_in_workspace' as const) });
  });
  if (splitTables({ tables, warnings }).length === 0) {
    throw refusal(
      "The workspace has none of the tables to split; import the source's schema first, or use import-full.",
    );
  }
  return { tables, warnings };
}

/** Those whose rows are dealt out among the tenants. */
export function splitTables({ tables }: Plan): PlannedTable[] {
  return tables.filter(({ routing, leftOut }) => routing !== 'reference' && !leftOut);
}

function chooseColumns(table: RoutedTable, target: Table | undefined, warnings: string[]): string[] {
  const copied: string[] = [];
  const missing: string[] = [];
  for (const { name } of table.columns) {
    const column = target?.columns.find((other) => other.name === name);
    if (column && !column.generated) copied.push(name);
    // A tenant's own database has no need of the routing field.
    else if (!column && name !== table.routingColumn) missing.push(name);
  }
  if (copied.length === 0) warnings.push(`Table ${table.name} is not in the workspace, so its rows are not copied.`);
  else if (missing.length > 0) {
    warnings.push(`Columns of ${table.name} that the workspace lacks are not copied: ${missing.join(', ')}.`);
  }
  return copied;
}

function refusal(message: string): ApiError {
  return new ApiError('bad_request', message);
}
