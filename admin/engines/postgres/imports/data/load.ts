/** Fills one tenant's database in one transaction: it gets all of its rows, or none. */
import { pipeline } from 'node:stream/promises';
import pg from 'pg';
import { from as copyFrom } from 'pg-copy-streams';
import { messageOf } from '../../../../../shared/errors.js';
import type { PlannedTable } from '../../../../imports/split/plan.js';
import { LIFT_FOR_AGENT, RESTORE_FORCED_SECURITY } from '../../databases/row-security.js';
import { advanceSequences, type SequenceValues } from './sequences.js';
import { COPY_SETTINGS } from './snapshot.js';

export interface TenantLoad {
  /** Every table that is split, in the order in which its rows come. All must be empty in the tenant. */
  split: PlannedTable[];
  /** The rows to expect, for split and reference tables that have any. */
  counts: Map<PlannedTable, number>;
  rowsOf(table: PlannedTable): AsyncGenerator<Buffer>;
  sequences: SequenceValues;
}

export type Loaded = { occupied: string } | { occupied?: undefined; notes: string[] };

/**
 * Triggers have done their work in the source already, and must not do it again. Foreign keys are still checked, but
 * at the end, so that tables may come in any order and in cycles.
 */
const SUSPENSIONS = `
  SELECT format('ALTER TABLE ONLY %s DISABLE TRIGGER %I', tgrelid::regclass, tgname) AS suspend,
    format('ALTER TABLE ONLY %s ENABLE %s TRIGGER %I',
      tgrelid::regclass, CASE tgenabled WHEN 'A' THEN 'ALWAYS' END, tgname) AS restore
  FROM pg_trigger WHERE NOT tgisinternal AND tgenabled IN ('O', 'A')
    AND coalesce(pg_partition_root(tgrelid), tgrelid) = ANY ($1::regclass[])
  UNION ALL
  SELECT format('ALTER TABLE %s ALTER CONSTRAINT %I DEFERRABLE', conrelid::regclass, conname),
    format('ALTER TABLE %s ALTER CONSTRAINT %I NOT DEFERRABLE', conrelid::regclass, conname)
  FROM pg_constraint WHERE contype = 'f' AND NOT condeferrable AND conparentid = 0
    AND coalesce(pg_partition_root(conrelid), conrelid) = ANY ($1::regclass[])`;

/** Leaves the transaction open for the caller to commit. */
export async function loadTenant(client: pg.Client, load: TenantLoad): Promise<Loaded> {
  await client.query(`BEGIN; ${COPY_SETTINGS}; ${LIFT_FOR_AGENT}`);
  const references = [...load.counts.keys()].filter(({ routing }) => routing === 'reference');
  const all = [...references, ...load.split];
  // The first look takes no lock, so a tenant that is in use never waits for an import.
  let filled = await tablesWithRows(client, load.split);
  if (filled.length === 0) {
    await client.query(`LOCK ${all.map(({ sql }) => sql).join(', ')} IN EXCLUSIVE MODE`);
    filled = await tablesWithRows(client, all);
  }
  const occupied = filled.find(({ routing }) => routing !== 'reference');
  if (occupied) return { occupied: occupied.name };

  const tables = all.filter((table) => load.counts.has(table) && !filled.includes(table));
  const { rows: suspensions } = await client.query(SUSPENSIONS, [tables.map(({ sql }) => sql)]);
  await client.query([...suspensions.map(({ suspend }) => suspend), 'SET CONSTRAINTS ALL DEFERRED'].join(';'));
  for (const table of tables) await copyTable(client, table, load);
  await client.query(['SET CONSTRAINTS ALL IMMEDIATE', ...suspensions.map(({ restore }) => restore)].join(';'));
  await advanceSequences(client, load.sequences);
  await client.query(RESTORE_FORCED_SECURITY);
  const kept = filled.map(({ name }) => `Reference table ${name} had rows already, and was left as it is.`);
  return { notes: [...kept, ...(await refreshViews(client))] };
}

async function tablesWithRows(client: pg.Client, tables: PlannedTable[]): Promise<PlannedTable[]> {
  const checks = tables.map(({ scan }) => `EXISTS (SELECT FROM ${scan})`);
  const { filled } = (await client.query(`SELECT ARRAY[${checks.join(', ')}] AS filled`)).rows[0];
  return tables.filter((_, n) => filled[n]);
}

async function copyTable(client: pg.Client, table: PlannedTable, load: TenantLoad): Promise<void> {
  const rows = load.rowsOf(table);
  const sink = client.query(
    copyFrom(`COPY ${table.sql} (${table.copied.map(pg.escapeIdentifier).join(', ')}) FROM STDIN`),
  );
  try {
    await pipeline(rows, sink);
  } finally {
    // After a failure a read may be under way, and must end before the next tenant's begins.
    await rows.return(undefined);
  }
  const expected = load.counts.get(table);
  if (sink.rowCount !== expected) throw new Error(`${table.name} got ${sink.rowCount} rows instead of ${expected}`);
}

/** A view's query may fail on one tenant's share of the rows, which is no reason to lose the tables. */
async function refreshViews(client: pg.Client): Promise<string[]> {
  const views = await client.query("SELECT oid::regclass::text AS name FROM pg_class WHERE relkind = 'm' ORDER BY oid");
  const notes: string[] = [];
  for (const { name } of views.rows) {
    await client
      .query(`SAVEPOINT view; SET LOCAL row_security = on; REFRESH MATERIALIZED VIEW ${name}`)
      .catch((error) => {
        notes.push(`Materialized view ${name} was not refreshed (${messageOf(error)}).`);
        return client.query('ROLLBACK TO view');
      });
  }
  return notes;
}
