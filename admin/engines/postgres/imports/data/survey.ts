/** Counts every table's rows by tenant. The copy is later held against these counts. */

import pg from 'pg';
import { ApiError } from '../../../../../shared/errors.js';
import type { Findings } from '../../../../engine/imports.js';
import { blameSource } from '../source/connect.js';
import { HIGH, LOW, ownedRows } from './ownership.js';
import type { Plan, PlannedTable } from './plan.js';

const MAX_TENANTS = 10_000;
const MAX_VALUE_CHARACTERS = 500;
const SAMPLE_ROWS = 10;

export interface RowCounts {
  findings: Findings;
  /** By routing value, that tenant's rows in each table where it has any. */
  tenants: Map<string, Map<PlannedTable, number>>;
  references: Map<PlannedTable, number>;
}

export async function surveySource(source: pg.Client, { tables, warnings }: Plan): Promise<RowCounts> {
  const survey: RowCounts = {
    findings: { tables: [], orphans: [], orphan_rows: 0, warnings },
    tenants: new Map(),
    references: new Map(),
  };
  for (const table of tables) {
    const count = table.routing === 'reference' ? countReference : countByTenant;
    const rows = table.leftOut ? null : await count(source, table, survey).catch(blameSource);
    const keys = table.paths.map((path) => `${path.columns.join(', ')} -> ${path.table.name}`);
    const via = table.routingColumn ? [table.routingColumn] : keys;
    survey.findings.tables.push({ name: table.name, routing: table.leftOut ?? table.routing, via, rows });
  }
  return survey;
}

export function ownRows({ tenants }: RowCounts, value: string): number {
  return [...(tenants.get(value)?.values() ?? [])].reduce((sum, rows) => sum + rows, 0);
}

async function countReference(source: pg.Client, table: PlannedTable, { references }: RowCounts): Promise<number> {
  const rows = Number((await source.query(`SELECT count(*) FROM ${table.scan}`)).rows[0].count);
  if (rows > 0) references.set(table, rows);
  return rows;
}

async function countByTenant(
  source: pg.Client,
  table: PlannedTable,
  { tenants, findings }: RowCounts,
): Promise<number> {
  const { rows: groups } = await source.query<{ value: string | null; several: boolean | null; count: string }>(
    `SELECT CASE WHEN ${LOW} = ${HIGH} THEN left(${LOW}, ${MAX_VALUE_CHARACTERS + 1}) END AS value,
       ${LOW} <> ${HIGH} AS several, count(*)
     FROM (${ownedRows(table, [])}) owned GROUP BY 1, 2 LIMIT ${MAX_TENANTS + 3}`,
  );
  let total = 0;
  for (const { value, several, count } of groups) {
    const rows = Number(count);
    total += rows;
    if (value === null) {
      const sample = await sampleKeys(source, table, several ? `${LOW} <> ${HIGH}` : `${LOW} IS NULL`);
      findings.orphans.push({ table: table.name, rows, reason: several ? 'several_tenants' : 'no_tenant', sample });
      findings.orphan_rows += rows;
    } else tenants.set(value, (tenants.get(value) ?? new Map()).set(table, rows));
    if (tenants.size > MAX_TENANTS || (value?.length ?? 0) > MAX_VALUE_CHARACTERS) {
      const limits = `at most ${MAX_TENANTS} values of up to ${MAX_VALUE_CHARACTERS} characters`;
      throw new ApiError('bad_request', `The routing field may have ${limits}; check that it is the right column.`);
    }
  }
  return total;
}

async function sampleKeys(source: pg.Client, table: PlannedTable, where: string): Promise<Record<string, string>[]> {
  if (table.primaryKey.length === 0) return [];
  const columns = table.primaryKey.map(
    (name) => `left(${pg.escapeIdentifier(name)}::text, 200) AS ${pg.escapeIdentifier(name)}`,
  );
  const owned = ownedRows(table, table.primaryKey);
  return (await source.query(`SELECT ${columns.join(', ')} FROM (${owned}) owned WHERE ${where} LIMIT ${SAMPLE_ROWS}`))
    .rows;
}
