/** Two databases that ran the same version can still print it differently. These are the differences to overlook. */
import type pg from 'pg';
import { isUnreachable } from '../../../../../shared/catalog/errors.js';
import type { StoredShape } from '../../../../../shared/catalog/tables/blueprints.js';
import type { Difference } from '../../../../blueprints/differences.js';
import { compareShapes, type Part, readDefinition, type Shape } from './shape.js';

const DAY_MS = 86_400_000;
/** Such a literal is read once, when its statement runs, so each database holds another constant. */
const CLOCK_LITERAL = /'[\s[({"]*(?:[^']{0,40},[\s"]*)?(?:now|today|tomorrow|yesterday)\b[^']{0,40}'/i;
const MOMENT = /(\d{4}-\d\d-\d\d)(?: \d\d:\d\d:\d\d(?:\.\d+)?)?|\d\d:\d\d:\d\d(?:\.\d+)?(?:[+-][\d:]+)?(?='::time\b)/g;
/** PostgreSQL 17 added it to ALL, and a dump from an older server lists the others. */
const MAINTAIN = /^(GRANT .*?)(?:MAINTAIN, |, MAINTAIN(?= ON ))/;
const HOLDS_EXPRESSION =
  /^(view|materialized view|table|type|default of|expression of|constraint|index|routine|trigger|rule|policy|statistics) /;

export function readsClock(sql: string): boolean {
  return CLOCK_LITERAL.test(sql);
}

/** `clockSince` is the earliest time at which a statement that `readsClock` can have run, if there is one. */
export function differencesInMeaning(expected: StoredShape, actual: StoredShape, clockSince?: Date): Difference[] {
  return compareShapes(expected, actual).filter(
    (difference) => meaning(difference.expected, clockSince) !== meaning(difference.actual, clockSince),
  );
}

function meaning(definition: string | undefined, clockSince: Date | undefined): string | undefined {
  const text = definition?.replace(MAINTAIN, '$1');
  return clockSince ? text?.replace(MOMENT, (moment, day) => (isRecent(day, clockSince) ? 'then' : moment)) : text;
}

/** Two days either way cover `yesterday`, `tomorrow` and time zones. A time without a day may be any. */
function isRecent(day: string | undefined, since: Date): boolean {
  if (day === undefined) return true;
  const time = Date.parse(day);
  return time > since.getTime() - 3 * DAY_MS && time < Date.now() + 2 * DAY_MS;
}

export function mayBeReprint({ label, expected, actual }: Difference): boolean {
  return expected !== undefined && actual !== undefined && HOLDS_EXPRESSION.test(label);
}

/**
 * PostgreSQL does not always print what it read from a dump as the dump had it: it names columns and moves casts.
 * So both texts go through it again, in a database with the `shape` that is expected. Nothing of that is committed.
 */
export async function withoutReprints(
  client: pg.Client,
  shape: Shape,
  differences: Difference[],
  clockSince?: Date,
): Promise<Difference[]> {
  const real: Difference[] = [];
  for (const difference of differences) {
    const { label, expected, actual } = difference;
    const twice = async (text: string | undefined): Promise<string | undefined> =>
      meaning(await reprint(client, shape, label, await reprint(client, shape, label, text)), clockSince);
    const printed = mayBeReprint(difference) ? await twice(expected) : undefined;
    if (printed === undefined || printed !== (await twice(actual))) real.push(difference);
  }
  return real;
}

/** Undefined if the part cannot be made from that text. */
async function reprint(
  client: pg.Client,
  { parts, details }: Shape,
  label: string,
  definition: string | undefined,
): Promise<string | undefined> {
  const part = details.get(label);
  if (!part || definition === undefined) return undefined;
  try {
    await client.query(`BEGIN; SET LOCAL check_function_bodies = off; ${remakeSql(parts, part, definition)}`);
    return await readDefinition(client, part);
  } catch (error) {
    if (isUnreachable(error)) throw error;
    return undefined;
  } finally {
    await client.query('ROLLBACK');
  }
}

function remakeSql(parts: Shape['parts'], { kind, name, removal }: Part, definition: string): string {
  if (kind === 'table') {
    return `CREATE TEMP TABLE columns (LIKE ${name}); ${removal} CASCADE;
      CREATE TABLE ${name} (LIKE pg_temp.columns) ${definition.replace('table partitioned by', 'PARTITION BY')}`;
  }
  if (kind === 'expression of') {
    const [, table, column, expression] =
      /^ALTER TABLE (.*?) ALTER COLUMN (.*?) SET EXPRESSION (.*)$/s.exec(definition) ?? [];
    return `ALTER TABLE ${table} DROP COLUMN ${column} CASCADE,
      ADD ${column} ${parts[`column ${name}`]} GENERATED ALWAYS ${expression} STORED`;
  }
  return `${removal}${/^DROP |DROP CONSTRAINT /.test(removal) ? ' CASCADE' : ''}; ${definition}`;
}
