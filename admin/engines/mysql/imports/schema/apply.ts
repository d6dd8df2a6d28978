import { PROGRESS_TABLE_IN_HEX } from '../../../../../shared/engines/mysql/own-table.js';
import { statementKind } from '../../../../../shared/engines/mysql/sql/kinds.js';
import { STORES_CODE } from '../../../../../shared/engines/mysql/sql/programs.js';
import type { ApplySchema, SchemaReport } from '../../../../engine/imports.js';
import { markUndone, type Result, type StepRun, summarize } from '../../../../imports/schema/report.js';
import type { Services } from '../../../../services.js';
import { StatementError, throwSqlFailure } from '../../queries/failures.js';
import { Session } from '../../queries/session.js';
import { outlineOf } from '../../schema/statements/outline.js';
import { collate } from './live.js';
import type { SourceSchema } from './sources.js';
import type { ImportStep } from './triage.js';

const DEADLOCK = 1213;
const WORKSPACE = `SELECT CONCAT_WS(' ', DEFAULT_COLLATION_NAME,
    (SELECT COUNT(*) FROM information_schema.TABLES WHERE TABLE_SCHEMA = DATABASE() AND TABLE_NAME <> ${PROGRESS_TABLE_IN_HEX}))
  FROM information_schema.SCHEMATA WHERE SCHEMA_NAME = DATABASE()`;
/** By kind of statement, the errors that say that its work is done. */
const ALREADY_EXISTS: Record<string, number[]> = {
  'CREATE TABLE': [1050],
  'CREATE VIEW': [1050],
  'CREATE INDEX': [1061],
  'CREATE FUNCTION': [1304],
  'CREATE PROCEDURE': [1304],
  'CREATE TRIGGER': [1359],
  'ALTER TABLE': [1060, 1061, 1068, 1826, 3822],
};

/** Runs the steps through the proxy, which checks and captures them as it does any client's. */
export function applySchema({ gateway }: Services, schema: SourceSchema): ApplySchema {
  return async ({ asCaller }, onEnd) => {
    const session = await Session.open(gateway, asCaller).catch(throwSqlFailure);
    let report: SchemaReport | undefined;
    try {
      const steps = await underCollation(session, schema).catch(throwSqlFailure);
      report = summarize(await runSteps(session, steps).catch(throwSqlFailure));
      return report;
    } finally {
      await session.close();
      await onEnd(report);
    }
  };
}

/** A workspace with tables has the source's collation only while routines and triggers are made, so its later tables match. */
async function underCollation(session: Session, { steps, collation }: SourceSchema): Promise<ImportStep[]> {
  if (!collation) return steps;
  let found = '';
  // The row is one short text, behind a byte for its length.
  await session.query(WORKSPACE, { wantsRow: () => true, onRow: (row) => (found = row.toString('utf8', 1)) });
  const [own = '', tables] = found.split(' ');
  if (collation === collate(own)) return steps;
  const stepOf = (sql: string): ImportStep => ({ ...statementKind(sql), text: sql, sql, names: [] });
  if (tables === '0') return [stepOf(collation), ...steps];
  return steps.some(({ kind }) => STORES_CODE.test(kind)) ? [stepOf(collation), ...steps, stepOf(collate(own))] : steps;
}

/** As in the mysql program, each commits by itself unless the script begins a transaction. */
async function runSteps(session: Session, steps: ImportStep[]): Promise<StepRun[]> {
  const runs: StepRun[] = [];
  const created = new Map<string, { table?: string }>();
  let uncommitted: StepRun[] = [];
  for (const step of steps) {
    if (step.onlyIfCreated?.some((name) => !created.has(name))) continue;
    const { result, errno } = await attempt(session, step);
    const run = { step, result };
    runs.push(run);
    if (result.status === 'executed' && result.table) created.set(result.table, result);
    // Older dumps put a table in a view's place for a while.
    if (result.status === 'executed' && step.kind === 'DROP TABLE') {
      for (const name of step.names) delete created.get(name)?.table;
    }
    const rolledBack = step.kind === 'ROLLBACK' && result.status === 'executed' && !/\bto\b/i.test(step.sql);
    if (rolledBack || errno === DEADLOCK) markUndone(uncommitted, 'Its transaction was rolled back.');
    // An error does not tell whether a transaction is open, and DDL commits even if it fails.
    if (errno && session.inTransaction) await session.query('DO 0');
    if (!session.inTransaction || /^(BEGIN|START TRANSACTION|COMMIT)$/.test(step.kind)) uncommitted = [];
    else if (step.need === 'write') uncommitted.push(run);
  }
  markUndone(uncommitted, 'Its transaction was never committed.');
  return runs;
}

async function attempt(session: Session, step: ImportStep): Promise<{ result: Result; errno?: number }> {
  const { kind, sql, names, skip, refuse } = step;
  if (skip) return { result: { status: 'skipped', reason: skip } };
  if (refuse) return { result: { status: 'failed', error: refuse } };
  try {
    await session.query(sql);
    return { result: { status: 'executed', kind, table: kind === 'CREATE TABLE' ? names[0] : undefined } };
  } catch (error) {
    if (!(error instanceof StatementError) || error.isUnavailable) throw error;
    const { errno, sqlstate, message } = error;
    // With several clauses, those that were new have failed along with it.
    if (ALREADY_EXISTS[kind]?.includes(errno) && outlineOf(sql).clauses.length <= 1) {
      return { errno, result: { status: 'skipped', reason: `It already exists, and stays as it is (${message}).` } };
    }
    return { errno, result: { status: 'failed', error: message, sqlstate } };
  }
}
