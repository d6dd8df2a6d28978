/** Takes one database from a withdrawn version to the one before. */

import pg from 'pg';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import type { EarlierVersion } from '../../../../engine/schema.js';
import { blame } from '../apply/step-failure.js';
import { runDiscardingRows, settingsSql } from '../apply/steps.js';
import { recordSql } from '../apply/version-record.js';
import { type Part, readShape } from '../shape/shape.js';

/** Raised by the checks below. */
export const WOULD_LOSE_DATA = 'TN001';

/** All in one transaction, which commits only if it leaves that version's schema. Resolves to how it would differ. */
export async function goBack(
  client: pg.Client,
  steps: Step[],
  earlier: EarlierVersion,
  lockTimeoutMs = 0,
): Promise<string[]> {
  await client.query(`BEGIN; SET LOCAL lock_timeout = ${lockTimeoutMs}`);
  try {
    for (const step of steps) {
      await client.query(settingsSql(step));
      await runDiscardingRows(client, `${step.sql}\n;SET CONSTRAINTS ALL IMMEDIATE`).catch(blame(step));
    }
    await client.query('RESET ROLE');
    const differences = await earlier.compare(await readShape(client));
    await client.query(differences[0] ? 'ROLLBACK' : `${recordSql({ version: earlier.version, stepsDone: 0 })} COMMIT`);
    return differences;
  } catch (error) {
    await client.query('ROLLBACK').catch(() => {});
    throw error;
  }
}

/** Fails if a table that is about to be dropped has a row. */
export function requireEmptyTable({ name }: Part): Step {
  return check(name, 'true', `table ${name} has rows`);
}

/** Fails if a column that is about to be dropped holds anything but what it was filled with by itself. */
export function requireUnusedColumn(table: string, column: string, type: string, fallback: string | undefined): Step {
  // Asking a sequence would move it on.
  const given = fallback && !fallback.includes('nextval(') ? `(${fallback})::${type}::text` : 'NULL';
  const firstValue = `(SELECT (attmissingval::text::text[])[1] FROM pg_attribute
    WHERE attrelid = ${pg.escapeLiteral(table)}::regclass AND quote_ident(attname) = ${pg.escapeLiteral(column)})`;
  const used = `t.${column}::text IS NOT NULL AND t.${column}::text IS DISTINCT FROM ${given}
    AND t.${column}::text IS DISTINCT FROM ${firstValue}`;
  return check(table, used, `column ${table}.${column} has values`);
}

/** Fails if a column's values would not survive the way back to its old type. */
export function requireConvertible(table: string, column: string, type: string, oldType: string): Step {
  const changed = `t.${column}::${oldType}::${type}::text IS DISTINCT FROM t.${column}::text`;
  const what = `column ${table}.${column} has values that do not fit ${oldType}`;
  return check(table, changed, what);
}

/** As a data step it sees past row-level security. The lock keeps writes from slipping in behind it. */
function check(table: string, condition: string, what: string): Step {
  const body = `BEGIN LOCK ${table}; IF EXISTS (SELECT FROM ${table} t WHERE ${condition})
    THEN RAISE USING ERRCODE = '${WOULD_LOSE_DATA}', MESSAGE = ${pg.escapeLiteral(what)}; END IF; END`;
  return { kind: 'data', settings: { search_path: 'pg_catalog' }, sql: `DO ${pg.escapeLiteral(body)}` };
}
