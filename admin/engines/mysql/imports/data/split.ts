import type { PlacedDatabase } from '../../../../../shared/catalog/tables/core.js';
import { ApiError } from '../../../../../shared/errors.js';
import type { FillTenant, Split, Survey } from '../../../../engine/imports.js';
import type { SourceLogin } from '../../../../imports/source-login.js';
import { ownedValues, type SplitDialect } from '../../../../imports/split/ownership.js';
import { type Plan, type PlannedTable, planSplit, splitTables } from '../../../../imports/split/plan.js';
import { type Pile, Spool } from '../../../../imports/split/spool.js';
import { ownRows, type RowCounts, surveySource } from '../../../../imports/split/survey.js';
import type { Services } from '../../../../services.js';
import { throwAsEngineError } from '../../errors.js';
import { rows, withDatabase } from '../../servers/connections.js';
import { type SourceDatabase, withSourceDatabase } from '../source/source.js';
import { type MysqlTable, readTables } from '../source/structure.js';
import { rowCodec } from '../source/values.js';
import { dialectFor } from './dialect.js';
import { fillTenant, type TableLoad } from './load.js';

/** The first with WITH RECURSIVE. MariaDB's numbers are all higher. */
const OLDEST_SOURCE = 8;

interface Reading {
  source: SourceDatabase;
  dialect: SplitDialect;
  found: MysqlTable[];
  plan: Plan;
  spool: Spool;
}

export async function withSource<Result>(
  services: Services,
  { login, split, target }: { login: SourceLogin; split: Split; target?: PlacedDatabase },
  work: (survey: () => Promise<Survey>) => Promise<Result>,
): Promise<Result> {
  const targets =
    target &&
    (await withDatabase(services, target, 'owner', (connection) => readTables((sql) => rows(connection, sql))).catch(
      throwAsEngineError,
    ));
  return withSourceDatabase(services, login, async (source) => {
    if (Number.parseInt(source.version, 10) < OLDEST_SOURCE) {
      throw new ApiError(
        'bad_request',
        `The source is too old to split; upgrade it to MySQL ${OLDEST_SOURCE} or later.`,
      );
    }
    const found = await readTables((sql) => source.query(sql));
    const plan = planSplit(found, split, targets);
    checkPlan(plan, found, targets);
    const dialect = dialectFor(source.version);
    const spool = await Spool.open(services.config.dataDir);
    const survey = async (): Promise<Survey> => {
      const reading = { source, dialect, found, plan, spool };
      const surveyed = await surveySource({ dialect, query: (sql) => source.query(sql) }, plan, (counts, values) =>
        startCopy(services, reading, counts, values),
      );
      surveyed.findings.warnings.push(...lookalikes([...surveyed.rows.keys()]));
      return surveyed;
    };
    return work(survey).finally(() => spool.close());
  });
}

function checkPlan(plan: Plan, found: MysqlTable[], targets: MysqlTable[] = []): void {
  const withoutTransactions = (tables: MysqlTable[]): string =>
    tables
      .filter(
        ({ name, engine }) => engine !== 'InnoDB' && plan.tables.some((table) => table.name === name && !table.leftOut),
      )
      .map(({ name }) => name)
      .join(', ');
  const [unrevertable, unsteady] = [withoutTransactions(targets), withoutTransactions(found)];
  if (unrevertable) {
    throw new ApiError(
      'bad_request',
      `A failed copy into ${unrevertable} could not be undone; use InnoDB in the workspace.`,
    );
  }
  if (unsteady)
    plan.warnings.push(`The snapshot does not cover ${unsteady}, which the source does not keep in InnoDB.`);
  for (const { name, paths } of splitTables(plan)) {
    for (const { table, parentColumns } of paths) {
      const { uniqueKeys = [] } = found.find(({ sql }) => sql === table.sql) ?? {};
      if (uniqueKeys.some((key) => key.every((column) => parentColumns.includes(column)))) continue;
      const fault = `Table ${name} refers to columns of ${table.name} that are not unique`;
      throw new ApiError('bad_request', `${fault}, so its rows have no one parent; add a unique key, or exclude it.`);
    }
  }
}

/** MySQL's usual collations take such values for one, and so may the application. */
function lookalikes(values: string[]): string[] {
  const seen = new Map<string, string>();
  for (const value of values.toSorted()) {
    const folded = value.normalize('NFD').replace(/\p{M}/gu, '').toLowerCase().trimEnd();
    const other = seen.get(folded);
    if (other !== undefined) {
      return [
        `Values that differ only in case, accents or spaces become separate tenants, such as "${other}" and "${value}".`,
      ];
    }
    seen.set(folded, value);
  }
  return [];
}

async function startCopy(
  services: Services,
  reading: Reading,
  counts: RowCounts,
  values: string[],
): Promise<FillTenant> {
  const piles = new Map<PlannedTable, (value: string) => Pile | undefined>();
  for (const table of counts.references.keys()) piles.set(table, await spoolReference(reading, table));
  for (const table of splitTables(reading.plan)) piles.set(table, await spoolByTenant(reading, table, values));
  const counters = new Map(reading.found.map(({ name, counter }) => [name, counter]));
  return (value, database, commit) => {
    const loads = [...piles].map(
      ([table, pileOf]): TableLoad => ({
        table,
        rows: counts.references.get(table) ?? counts.tenants.get(value)?.get(table) ?? 0,
        counter: counters.get(table.name) ?? null,
        batches: () => reading.spool.batches(pileOf(value) ?? { spans: [] }),
      }),
    );
    const record = (mark: string, notes: string[]): Promise<void> => commit.before(mark, ownRows(counts, value), notes);
    return fillTenant(services, database, loads, { earlier: commit.earlierMark, record });
  };
}

async function spoolReference({ source, spool }: Reading, table: PlannedTable): Promise<() => Pile> {
  const pile = { spans: [] };
  const { list, tuple } = rowCodec(table, table.copied);
  await source.stream(`SELECT ${list.join(', ')} FROM ${table.scan}`, (row) => spool.add(pile, tuple(row)));
  await spool.flush();
  return () => pile;
}

async function spoolByTenant(
  { source, dialect, spool }: Reading,
  table: PlannedTable,
  values: string[],
): Promise<(value: string) => Pile | undefined> {
  const [wanted, piles] = [new Set(values), new Map<string, Pile>()];
  const { list, tuple } = rowCodec(table, table.copied, 't.');
  await source.stream(ownedValues(dialect, table, list), (row) => {
    const [low, high] = [row.at(-2)?.toString(), row.at(-1)?.toString()];
    if (low === undefined || low !== high || !wanted.has(low)) return undefined;
    const pile = piles.get(low) ?? { spans: [] };
    piles.set(low, pile);
    return spool.add(pile, tuple(row));
  });
  await spool.flush();
  return (value) => piles.get(value);
}
