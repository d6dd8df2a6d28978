import type { Connection } from 'mysql2/promise';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import { variablesAssigned } from '../../../../../shared/engines/mysql/capture/mentions.js';
import { statementKind } from '../../../../../shared/engines/mysql/sql/kinds.js';
import { confineProgram, STORES_CODE } from '../../../../../shared/engines/mysql/sql/programs.js';
import { splitStatements } from '../../../../../shared/engines/mysql/sql/split.js';
import { excerpt } from '../../../../blueprints/phrases.js';
import type { StepSource } from '../../../../engine/schema.js';
import { quoteName } from '../../quote.js';
import { useSettings } from '../shape/settings.js';
import { outlineOf } from '../statements/outline.js';
import { dialectFor, namesOf, tokensOf } from '../statements/text.js';
import { blame } from './step-failure.js';

export function stepOf({ statement, kind, settings, facts }: StepSource): Step {
  return { sql: statement, kind, settings, temporary: facts.temporary };
}

export function stepsOf(changes: StepSource[]): Step[] {
  return changes.map((change, index) => {
    const next = changes[index + 1];
    const commits = next && !change.facts.temporary && next.facts.transaction !== change.facts.transaction;
    return { ...stepOf(change), commits: commits || undefined };
  });
}

export function commitsItself({ kind, sql, settings }: Step): boolean {
  if (kind === 'schema') return true;
  const statement = statementKind(sql, dialectFor(settings));
  return statement.need === 'ddl' || statement.kind === 'TRUNCATE';
}

export async function runStep(connection: Connection, step: Step): Promise<void> {
  const { kind, sql, settings } = step;
  const texts =
    kind === 'schema'
      ? [confined(step)]
      : splitStatements(sql, { dialect: dialectFor(settings) }).map(({ text }) => text);
  try {
    await useSettings(connection, step);
    // In the workspace, the end of a session dropped what a client had left.
    const made = temporaryTableMadeBy(step);
    if (made) await connection.query(`DROP TEMPORARY TABLE IF EXISTS ${quoteName(made)}`);
    for (const text of texts) await runDiscardingRows(connection, text);
  } catch (error) {
    blame(step)(error);
  }
}

/** What comes from a bundle or an undo has not been through the proxy. */
function confined({ sql, settings }: Step): string {
  const dialect = dialectFor(settings);
  return STORES_CODE.test(statementKind(sql, dialect).kind)
    ? confineProgram(Buffer.from(sql), dialect).toString()
    : sql;
}

export function temporaryTableMadeBy({ sql, settings, temporary }: Step): string | undefined {
  if (!temporary) return undefined;
  const { kind, name, tokens } = outlineOf(sql, settings);
  return kind === 'CREATE TEMPORARY TABLE' && tokens[3]?.word !== 'if' ? name : undefined;
}

interface Streaming {
  connection: { query(sql: string): NodeJS.EventEmitter } & NodeJS.EventEmitter;
}

/** A query without a callback hands its rows to listeners, so a SELECT over a tenant's table takes no memory. */
function runDiscardingRows(connection: Connection, sql: string): Promise<unknown> {
  if (!/^(SELECT|CALL)$/.test(statementKind(sql).kind)) return connection.query(sql);
  const core = (connection as unknown as Streaming).connection;
  return new Promise((resolve, reject) => {
    core.once('error', reject);
    core
      .query(sql)
      .on('error', reject)
      .on('end', () => {
        core.off('error', reject);
        resolve(undefined);
      });
  });
}

/**
 * A new session that goes on at step `from` must first make the temporary tables and variables that it needs again.
 * That is right only if what they were made from has not been changed since.
 */
export function stepsToRepeat(steps: Step[], from: number): Step[] {
  if (!steps.slice(0, from).some(({ temporary }) => temporary)) return [];
  const needed = new Set<string>();
  const repeated: Step[] = [];
  let obstacle: Step | undefined;
  for (const [at, step] of [...steps.entries()].reverse()) {
    if (at < from && !step.temporary?.some((name) => needed.has(name))) {
      if (changesRows(step)) obstacle = step;
      continue;
    }
    if (at < from && obstacle) throw cannotBeHadAgain(step, obstacle);
    // Only the last id is carried over, and an insert into a temporary table replaces it too.
    const newerId = at < from && readsInsertId(step) && steps.slice(at, from).find(maySetInsertId);
    if (newerId) throw cannotBeHadAgain(step, newerId);
    if (at < from) repeated.unshift(step);
    const tokens = tokensOf(step.sql, step.settings);
    const names = namesOf(tokens);
    for (const name of [...variablesAssigned(tokens), temporaryTableMadeBy(step)?.toLowerCase() ?? '']) {
      needed.delete(name);
      if (names.includes(name)) names.splice(names.indexOf(name), 1);
    }
    if (!/^DROP TEMPORARY TABLE IF/i.test(step.sql)) for (const name of names) needed.add(name);
  }
  return repeated;
}

export function cannotBeHadAgain(source: Step, obstacle?: Step): Error {
  return new Error(
    `it stopped between ${excerpt(source.sql)} and a step that needs the result, which cannot be had again` +
      `${obstacle ? ` after ${excerpt(obstacle.sql)}` : ''}; roll it back to a backup from before this version`,
  );
}

/** A routine or a trigger does not read it as it is made. */
export function readsInsertId({ sql, settings }: Step): boolean {
  if (!/last_insert_id/i.test(sql) || STORES_CODE.test(statementKind(sql, dialectFor(settings)).kind)) return false;
  const tokens = tokensOf(sql, settings);
  return tokens.some(({ word }, at) => word === 'last_insert_id' && tokens[at + 2]?.type === ')');
}

export function maySetInsertId({ kind, sql, settings }: Step): boolean {
  const tokens = tokensOf(sql, settings);
  if (kind === 'schema') return tokens[0]?.word === 'call';
  // CREATE TEMPORARY TABLE … SELECT may make one too, and LAST_INSERT_ID(n) sets it.
  return tokens.some(
    ({ word }, at) =>
      /^(insert|replace|call|auto_increment)$/.test(word) ||
      (word === 'last_insert_id' && tokens[at + 2]?.type !== ')'),
  );
}

function changesRows({ kind, sql, settings, temporary }: Step): boolean {
  if (kind === 'data') return !temporary;
  const outline = outlineOf(sql, settings);
  const altered = [...outline.droppedColumns, ...outline.modified, ...outline.renamedColumns, ...outline.renamedTables];
  return altered.length > 0 || /^(CALL|DROP TABLE)$/.test(outline.kind);
}
