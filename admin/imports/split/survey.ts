/** Counts every table's rows by tenant. The copy is later held against these counts. */

import { ApiError } from '../../../shared/errors.js';
import type { FillTenant, Findings, Survey } from '../../engine/imports.js';
import { HIGH, LOW, ownedRows, type SplitDialect } from './ownership.js';
import type { Plan, PlannedTable } from './plan.js';
import { columnType } from './tables.js';

const MAX_TENANTS = 10_000;
const MAX_VALUE_CHARACTERS = 500;
export const SAMPLE_ROWS = 10;

/** One snapshot of the source. */
export interface Source {
  dialect: SplitDialect;
  /** Fails with a `SourceFailure`. */
  query<Row>(sql: string): Promise<Row[]>;
}

export interface RowCounts {
  findings: Findings;
  /** By routing value, that tenant's rows in each table where it has any. */
  tenants: Map<string, Map<PlannedTable, number>>;
  references: Map<PlannedTable, number>;
}

export async function surveySource(
  source: Source,
  plan: Plan,
  startCopy: (counts: RowCounts, routingValues: string[]) => Promise<FillTenant>,
): Promise<Survey> {
  const counts = await countRows(source, plan);
  return {
    findings: counts.findings,
    rows: new Map([...counts.tenants.keys()].map((value) => [value, ownRows(counts, value)])),
    startCopy: (values) => startCopy(counts, values),
  };
}

async function countRows(source: Source, { tables, warnings }: Plan): Promise<RowCounts> {
  const survey: RowCounts = {
    findings: { tables: [], orphans: [], orphan_rows: 0, warnings },
    tenants: new Map(),
    references: new Map(),
  };
  for (const table of tables) {
    const count = table.routing === 'reference' ? countReference : countByTenant;
    const rows = table.leftOut ? null : await count(source, table, survey);
    survey.findings.tables.push(findingOf(table, rows));
  }
  return survey;
}

export function findingOf(table: PlannedTable, rows: number | null): Findings['tables'][number] {
  const keys = table.paths.map((path) => `${path.columns.join(', ')} -> ${path.table.name}`);
  return {
    name: table.name,
    routing: table.leftOut ?? table.routing,
    via: table.routingColumn ? [table.routingColumn] : keys,
    rows,
  };
}

/** `count` values have been seen, of which this is the last. */
export function requireFewTenants(count: number, value: string): void {
  if (count <= MAX_TENANTS && value.length <= MAX_VALUE_CHARACTERS) return;
  const limits = `at most ${MAX_TENANTS} values of up to ${MAX_VALUE_CHARACTERS} characters`;
  throw new ApiError('bad_request', `The routing field may have ${limits}; check that it is the right column.`);
}

export function ownRows({ tenants }: RowCounts, value: string): number {
  return [...(tenants.get(value)?.values() ?? [])].reduce((sum, rows) => sum + rows, 0);
}

async function countReference(source: Source, table: PlannedTable, { references }: RowCounts): Promise<number> {
  const [found] = await source.query<{ count: string }>(`SELECT count(*) AS count FROM ${table.scan}`);
  const rows = Number(found?.count);
  if (rows > 0) references.set(table, rows);
  return rows;
}

async function countByTenant(source: Source, table: PlannedTable, { tenants, findings }: RowCounts): Promise<number> {
  const groups = await source.query<{ value: string | null; several: string | null; count: string }>(
    `SELECT CASE WHEN ${LOW} = ${HIGH} THEN left(${LOW}, ${MAX_VALUE_CHARACTERS + 1}) END AS value,
       CASE WHEN ${LOW} <> ${HIGH} THEN 'yes' END AS several, count(*) AS count
     FROM (${ownedRows(source.dialect, table, [])}) owned GROUP BY 1, 2 LIMIT ${MAX_TENANTS + 3}`,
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
    requireFewTenants(tenants.size, value ?? '');
  }
  return total;
}

async function sampleKeys(source: Source, table: PlannedTable, where: string): Promise<Record<string, string>[]> {
  if (table.primaryKey.length === 0) return [];
  const { quote, exactText } = source.dialect;
  const columns = table.primaryKey.map(
    (name) => `left(${exactText(quote(name), columnType(table, name))}, 200) AS ${quote(name)}`,
  );
  const owned = ownedRows(source.dialect, table, table.primaryKey);
  return source.query(`SELECT ${columns.join(', ')} FROM (${owned}) owned WHERE ${where} LIMIT ${SAMPLE_ROWS}`);
}
