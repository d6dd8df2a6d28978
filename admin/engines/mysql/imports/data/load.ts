/** Fills one tenant's database in one transaction: it gets all of its rows, or none. */
import { randomUUID } from 'node:crypto';
import type { Connection, ResultSetHeader } from 'mysql2/promise';
import type { SessionSettings } from '../../../../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase } from '../../../../../shared/catalog/tables/core.js';
import { PROGRESS_TABLE } from '../../../../../shared/engines/mysql/own-table.js';
import { ApiError, clauseOf, messageOf } from '../../../../../shared/errors.js';
import { settleRecord, writeRecord } from '../../../../blueprints/stepwise/progress.js';
import { EngineError } from '../../../../engine/errors.js';
import type { PlannedTable } from '../../../../imports/split/plan.js';
import type { Services } from '../../../../services.js';
import { errnoOf, isUnreachable, throwAsEngineError } from '../../errors.js';
import { quoteName } from '../../quote.js';
import { partsOf } from '../../schema/apply/rows.js';
import { runnerOf } from '../../schema/runner.js';
import { useSettings } from '../../schema/shape/settings.js';
import { type Part, readShape } from '../../schema/shape/shape.js';
import { rows, withDatabase } from '../../servers/connections.js';
import { type MysqlTable, readTables } from '../source/structure.js';

export interface TableLoad {
  table: PlannedTable;
  /** How many to expect. */
  rows: number;
  /** The next value of the source's AUTO_INCREMENT. */
  counter: string | null;
  batches(): AsyncIterable<string>;
}

/** What the catalog keeps for a run that takes over. */
interface Marks {
  earlier: string | null;
  record(mark: string, notes: string[]): Promise<void>;
}

interface Mark {
  databaseId: string;
  /** The tenant's own record gets it in the transaction that loads the rows. */
  loadId: string;
  /** They have done their work in the source already. MySQL cannot switch one off, so they are dropped meanwhile. */
  triggers: Part[];
}

const MISSING_TABLE_OR_COLUMN = [1146, 1054, 1100];
/** No value is cut or replaced. Foreign keys are checked at the end, so that tables may come in any order and in cycles. */
const LOADING = { foreign_key_checks: '0', sql_mode: 'STRICT_ALL_TABLES,NO_AUTO_VALUE_ON_ZERO,ALLOW_INVALID_DATES' };

export function fillTenant(
  services: Services,
  database: PlacedDatabase,
  loads: TableLoad[],
  marks: Marks,
): Promise<{ occupied?: string }> {
  return withDatabase(services, database, 'owner', async (connection) => {
    const runner = runnerOf(services, database, connection);
    if (!(await runner.tryLock())) throw new ApiError('unavailable', 'Its schema is being changed.');
    const record = await settleRecord(runner);
    const earlier: Mark | undefined = JSON.parse(marks.earlier ?? 'null') ?? undefined;
    let triggers = partsOf(await readShape(connection), 'trigger');
    if (earlier?.databaseId === database.id) {
      if (earlier.triggers.some((dropped) => !triggers.some(({ name }) => name === dropped.name))) {
        await createTriggers(connection, earlier.triggers);
        triggers = partsOf(await readShape(connection), 'trigger');
      }
      if (earlier.loadId === record.loadId) return {};
    }

    // The first look takes no lock, so a tenant that is in use never waits for an import.
    let filled = await withRows(connection, loads);
    const tables = await readTables((sql) => rows(connection, sql));
    if (!filled.some(isSplit)) {
      await lockTables(connection, tables);
      filled = await withRows(connection, loads);
    }
    const occupied = filled.find(isSplit);
    if (occupied) return { occupied: occupied.table.name };

    const wanted = loads.filter((load) => load.rows > 0 && !filled.includes(load));
    const mark = {
      databaseId: database.id,
      loadId: randomUUID(),
      triggers: triggers.filter((trigger) => wanted.some(({ table }) => table.name === trigger.table)),
    };
    const notes = filled.map(({ table }) => `Reference table ${table.name} had rows already, and was left as it is.`);
    await marks.record(JSON.stringify(mark), notes);
    await advanceCounters(connection, loads, tables);
    await withoutTriggers(connection, mark.triggers, async () => {
      await useSettingsFor(connection, 'data', LOADING);
      for (const load of wanted) await insertRows(connection, load);
      for (const table of tables) {
        if (wanted.some((load) => load.table.sql === table.sql)) await checkForeignKeys(connection, table, tables);
      }
      await writeRecord(runner, { ...record, loadId: mark.loadId });
      await connection.query('COMMIT');
    });
    return {};
  }).catch(explain);
}

function isSplit({ table }: TableLoad): boolean {
  return table.routing !== 'reference';
}

async function withRows(connection: Connection, loads: TableLoad[]): Promise<TableLoad[]> {
  const checks = loads.map(({ table }) => `EXISTS (SELECT 1 FROM ${table.sql})`);
  const [found] = await rows<{ flags: string }>(connection, `SELECT CONCAT(${checks.join(', ')}) AS flags`);
  return loads.filter((_, at) => found?.flags[at] === '1');
}

/** Under these locks, no client writes while a trigger is missing. A session may then name only what it has locked. */
async function lockTables(connection: Connection, tables: MysqlTable[]): Promise<void> {
  const locks = tables.map(({ sql }, at) => `${sql} WRITE, ${sql} AS ${parentAlias(at)} READ`);
  await connection.query('SET autocommit = 0, lock_wait_timeout = 60');
  await connection.query(`LOCK TABLES ${PROGRESS_TABLE} WRITE, ${locks.join(', ')}`);
}

function parentAlias(at: number): string {
  return `tenantry__parent${at}`;
}

/** Past what the source has issued, so that no deleted row's id is given again. */
async function advanceCounters(connection: Connection, loads: TableLoad[], tables: MysqlTable[]): Promise<void> {
  for (const { table, counter } of loads) {
    const next = BigInt(counter ?? 0);
    const present = BigInt(tables.find(({ sql }) => sql === table.sql)?.counter ?? 1);
    if (next > present) await connection.query(`ALTER TABLE ${table.sql} AUTO_INCREMENT = ${next}`);
  }
}

async function withoutTriggers(connection: Connection, triggers: Part[], work: () => Promise<void>): Promise<void> {
  try {
    await dropTriggers(connection, triggers);
    await work();
  } finally {
    // CREATE TRIGGER would commit the part that was loaded.
    await connection.query('ROLLBACK');
    await createTriggers(connection, triggers);
  }
}

async function dropTriggers(connection: Connection, triggers: Part[]): Promise<void> {
  for (const { name } of triggers) await connection.query(`DROP TRIGGER IF EXISTS ${quoteName(name)}`);
}

/** All anew, since they fire in the order in which they were made. */
async function createTriggers(connection: Connection, triggers: Part[]): Promise<void> {
  await dropTriggers(connection, triggers);
  for (const { sql, settings = {} } of triggers) {
    await useSettingsFor(connection, 'schema', settings);
    await connection.query(sql);
  }
}

function useSettingsFor(connection: Connection, kind: 'data' | 'schema', settings: SessionSettings): Promise<void> {
  return useSettings(connection, { sql: '', kind, settings });
}

async function insertRows(connection: Connection, { table, rows: expected, batches }: TableLoad): Promise<void> {
  const insert = `INSERT INTO ${table.sql} (${table.copied.map(quoteName).join(', ')}) VALUES `;
  let inserted = 0;
  for await (const batch of batches())
    inserted += (await connection.query<ResultSetHeader>(insert + batch))[0].affectedRows;
  if (inserted !== expected) throw new Error(`${table.name} got ${inserted} rows instead of ${expected}`);
}

async function checkForeignKeys(connection: Connection, table: MysqlTable, tables: MysqlTable[]): Promise<void> {
  for (const { parent, columns, parentColumns } of table.links) {
    const at = tables.findIndex(({ sql }) => sql === parent);
    const own = columns.map((name) => `${table.sql}.${quoteName(name)}`);
    const matches = parentColumns.map((name, n) => `${parentAlias(at)}.${quoteName(name)} = ${own[n]}`);
    const dangling = `SELECT 1 FROM ${table.sql} WHERE ${own.map((column) => `${column} IS NOT NULL`).join(' AND ')}
      AND NOT EXISTS (SELECT 1 FROM ${parent} AS ${parentAlias(at)} WHERE ${matches.join(' AND ')}) LIMIT 1`;
    if ((await rows(connection, dangling)).length === 0) continue;
    const fault = `${table.name} (${columns.join(', ')}) refers to a row of ${tables[at]?.name} that is not this tenant's`;
    throw new EngineError('rejected', `${fault}. Mend the rows or the schema, then import again.`);
  }
}

function explain(error: unknown): never {
  if (isUnreachable(error)) throw new ApiError('unavailable', messageOf(error));
  const errno = errnoOf(error);
  if (!errno) throwAsEngineError(error);
  const wayOut = MISSING_TABLE_OR_COLUMN.includes(errno)
    ? "Deploy the workspace's changes, then import again."
    : 'Mend the rows or the schema, then import again.';
  throw new EngineError('rejected', `${clauseOf(error)}. ${wayOut}`, String(errno));
}
