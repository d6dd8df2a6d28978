/** The statements that take a schema back over one change. */

import type { Connection } from 'mysql2/promise';
import type { Change, SessionSettings } from '../../../../../shared/catalog/tables/blueprints.js';
import type { Guard } from '../../../../../shared/catalog/tables/rollouts.js';
import type { BackStep } from '../../../../blueprints/stepwise/engine.js';
import { StepFailure } from '../../../../engine/schema.js';
import { quoteName } from '../../quote.js';
import { partsOf } from '../apply/rows.js';
import { runStep } from '../apply/steps.js';
import { COLUMN_ORDER, compareShapes, labelOf, type Part, readShape, type Shape } from '../shape/shape.js';
import { columnOf, defaultOf, outlineOf } from '../statements/outline.js';
import { tokensOf } from '../statements/text.js';

const PROGRAM = /^(view|function|procedure|trigger)$/;

export function whyIrreversible(change: Change, before: Shape): string | undefined {
  if (change.facts.rewritten?.some(({ type }) => type === 'table column'))
    return 'the values that it converted cannot be restored';
  const { kind, name, clauses } = outlineOf(change.statement, change.settings);
  if (kind === 'CALL') return 'the procedure may have changed rows';
  if (clauses.some((clause) => /^(drop|truncate|exchange) partition/.test(clause)))
    return 'its rows cannot be restored';
  // MySQL prints a label's emoji as a question mark.
  const hasUnprintable = partsOf(before, 'column', name).some(({ sql }) =>
    /^(enum|set)\(.*\?/.test(columnOf(tokensOf(sql)).type),
  );
  return hasUnprintable && clauses.some((clause) => /^(modify|change|convert)/.test(clause))
    ? 'MySQL does not print the labels of its table exactly'
    : undefined;
}

/** Undoes a change in a scratch database where it was the last, and resolves to the steps that did it. */
export async function undoChange(
  connection: Connection,
  change: Change,
  before: Shape,
  toolTables: string[],
): Promise<BackStep[]> {
  const { name, renamedTables, renamedColumns } = outlineOf(change.statement, change.settings);
  const back = (prefix: string, renames: typeof renamedTables): string =>
    renames.map(({ from, to }) => `${prefix}${quoteName(to)} TO ${quoteName(from)}`).join(', ');
  const renames = [
    ...(renamedTables.length > 0 ? [step(`RENAME TABLE ${back('', renamedTables.toReversed())}`)] : []),
    ...(renamedColumns.length > 0
      ? [step(`ALTER TABLE ${quoteName(name)} ${back('RENAME COLUMN ', renamedColumns)}`)]
      : []),
  ];
  for (const rename of renames) await runStep(connection, rename);
  const done = [...renames];
  for (const next of stepsBetween(await readShape(connection), before, toolTables)) {
    try {
      await runStep(connection, next);
      done.push(next);
    } catch (error) {
      // A view whose table was renamed or dropped comes back when that change is undone.
      if (!(error instanceof StepFailure && next.sql.startsWith('CREATE OR REPLACE'))) throw error;
    }
  }
  return done;
}

function step(sql: string, settings: SessionSettings = {}, guards: Guard[] = []): BackStep {
  return { sql, kind: 'schema', settings, guards };
}

function stepsBetween(now: Shape, goal: Shape, toolTables: string[]): BackStep[] {
  const differs = (part: Part): boolean => now.parts[labelOf(part)] !== goal.parts[labelOf(part)];
  const programs = (shape: Shape): Part[] =>
    [...shape.details.values()].filter((part) => PROGRAM.test(part.sort) && differs(part));
  const isReplaced = (part: Part): boolean => part.sort === 'view' && goal.details.has(labelOf(part));
  const tables = partsOf(now, 'table').flatMap(({ name }): BackStep[] => {
    if (goal.details.has(`table ${name}`)) return alterTable(name, now, goal, toolTables.includes(name));
    const guard = { sql: `SELECT 1 FROM ${quoteName(name)} LIMIT 1`, loss: `table ${name} has rows` };
    return [step(`DROP TABLE ${quoteName(name)}`, {}, toolTables.includes(name) ? [] : [guard])];
  });
  return [
    ...programs(now).flatMap((part) =>
      isReplaced(part) ? [] : step(`DROP ${part.sort.toUpperCase()} IF EXISTS ${quoteName(part.name)}`),
    ),
    ...partsOf(goal, 'database').flatMap((part) => (differs(part) ? step(part.sql) : [])),
    ...tables,
    ...programs(goal).map(({ sort, sql, settings }) =>
      step(sort === 'view' ? sql.replace('CREATE', '$& OR REPLACE') : sql, settings),
    ),
  ];
}

/** Under a strict `sql_mode` a value that does not fit the earlier type fails the statement, so that needs no guard. */
function alterTable(table: string, now: Shape, goal: Shape, isToolTable: boolean): BackStep[] {
  const differs = (part: Part): boolean => {
    const label = labelOf(part);
    return now.details.has(label) !== goal.details.has(label) || now.parts[label] !== goal.parts[label];
  };
  const changed = (shape: Shape, sort: Part['sort']): Part[] => partsOf(shape, sort, table).filter(differs);
  const alter = (clauses: string[], guards?: Guard[]): BackStep[] =>
    clauses.length > 0 ? [step(`ALTER TABLE ${quoteName(table)} ${clauses.join(', ')}`, {}, guards)] : [];
  const dropConstraint = ({ name, sql }: Part): string =>
    `DROP ${tokensOf(sql)[2]?.word === 'foreign' ? 'FOREIGN KEY' : 'CHECK'} ${quoteName(name)}`;
  const isKept = (part: Part): boolean => goal.details.has(labelOf(part));

  const extra = changed(now, 'column').filter((part) => !isKept(part));
  const reordered = compareShapes(goal, now).some(({ label }) => label === `${COLUMN_ORDER} ${table}`);
  const columns = partsOf(goal, 'column', table).flatMap((part, at, all) => {
    const previous = all[at - 1];
    if (reordered) return `MODIFY ${part.sql} ${previous ? `AFTER ${quoteName(previous.name)}` : 'FIRST'}`;
    return differs(part) ? `MODIFY ${part.sql}` : [];
  });
  const [options, earlierOptions = ''] = [now, goal].map(({ parts }) => parts[`table ${table}`]);
  const clauses = [
    ...changed(now, 'constraint')
      .filter((part) => !isKept(part))
      .map(dropConstraint),
    ...changed(now, 'index').map(({ name }) => `DROP INDEX ${quoteName(name)}`),
    ...extra.map(({ name }) => `DROP COLUMN ${quoteName(name)}`),
    ...columns,
    ...[...changed(goal, 'index'), ...changed(goal, 'constraint')].map(({ sql }) => `ADD ${sql}`),
    ...(options === earlierOptions ? [] : [`COMMENT='' ROW_FORMAT=DEFAULT ${earlierOptions}`]),
  ];
  return [
    // One statement cannot drop a constraint and add another of its name.
    ...alter(changed(now, 'constraint').filter(isKept).map(dropConstraint)),
    ...alter(clauses, isToolTable ? [] : extra.flatMap(unusedColumn)),
  ];
}

/** Tenants may have written to a column that the version added. */
function unusedColumn({ table = '', name, sql }: Part): Guard | [] {
  const tokens = tokensOf(sql);
  if (tokens.some(({ word }) => word === 'generated')) return [];
  const column = quoteName(name);
  const given = defaultOf(tokens);
  const isRequired = tokens.some(({ word }, at) => word === 'not' && tokens[at + 1]?.word === 'null');
  const implicit = /int|^(decimal|double|float|bit)/.test(tokens[1]?.word ?? '')
    ? `${column} <> 0`
    : `LENGTH(${column}) > 0`;
  const used = given
    ? `NOT CAST(${column} AS BINARY) <=> CAST(${given} AS BINARY)`
    : isRequired
      ? implicit
      : `${column} IS NOT NULL`;
  return { sql: `SELECT 1 FROM ${quoteName(table)} WHERE ${used} LIMIT 1`, loss: `column ${table}.${name} has values` };
}
