import pg from 'pg';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import type { StepSource } from '../../../../engine/schema.js';
import { AGENT_IS_BOUND, LIFT_FORCED_SECURITY, RESTORE_FORCED_SECURITY } from '../../databases/row-security.js';
import { outline, replaceWords } from '../statements/words.js';

/** A replay meets hardly any rows, so a statement that takes this long would never end. */
export const BOUND_STATEMENTS = "SET statement_timeout = '2min'";

const CONCURRENT: [RegExp, Step['concurrent']][] = [
  [/^create (unique )?index concurrently /, 'create-index'],
  [/^drop index concurrently /, 'drop-index'],
  [/^alter table .* detach partition .* concurrently$/, 'detach-partition'],
];

/** Forced row security hides rows from the owner, so a table made from a query would lack them in silence. */
const COPIES_ROWS = /^(create (unlogged )?table .*\bas\b|select |with )/;
const CHECKS_FOREIGN_KEY = /^alter table .*\b(references|validate constraint|attach partition)\b/;

export function stepOf({ statement, kind, settings, facts }: StepSource): Step {
  if (kind === 'data') return { sql: statement, kind, settings };
  const form = outline(statement);
  const concurrent = CONCURRENT.find(([pattern]) => pattern.test(form))?.[1];
  return {
    sql: /^drop index (?!(concurrently )?if exists )/.test(form) ? withIfExists(statement, concurrent) : statement,
    runAs: portableSql(statement, form),
    kind,
    settings,
    concurrent,
    index: concurrent === 'create-index' ? facts.touched?.[0]?.identity : undefined,
    addsEnumValue: /^alter type .* add value /.test(form) || undefined,
  };
}

/** Some statements would not do on a tenant what they did in the workspace. */
function portableSql(statement: string, form: string): string | undefined {
  if (COPIES_ROWS.test(form)) return `${LIFT_FORCED_SECURITY};\n${statement}\n;${RESTORE_FORCED_SECURITY}`;
  if (!/^(grant|revoke) /.test(form)) return undefined;
  // It may name a temporary table, or, in a dump, a role that only the workspace's server has.
  const body = `BEGIN EXECUTE ${pg.escapeLiteral(statement)}; EXCEPTION WHEN undefined_object OR undefined_table THEN NULL; END`;
  return `DO ${pg.escapeLiteral(body)}`;
}

/** The index may be what a failed concurrent build left in the workspace, or gone in a run that was cut off. */
function withIfExists(sql: string, concurrent: Step['concurrent']): string {
  const after = concurrent ? 'concurrently' : 'index';
  return replaceKeyword(sql, after, `${after.toUpperCase()} IF EXISTS`);
}

/** The same change, for a transaction. */
export function withoutConcurrently(step: Step): Step {
  return step.concurrent ? { ...step, sql: replaceKeyword(step.sql, 'concurrently', ''), concurrent: undefined } : step;
}

/** Replaces the first use of a keyword. */
export function replaceKeyword(sql: string, keyword: string, replacement: string): string {
  let uses = 0;
  return replaceWords(sql, ({ token, text }) =>
    token === 'word' && text === keyword && uses++ === 0 ? replacement : undefined,
  );
}

/**
 * Gives a session the settings under which a step first ran. For a data step or a foreign key's check, a policy that
 * would hide rows even from the agent raises an error.
 */
export function settingsSql(step: Step): string {
  const settings = { ...step.settings, row_security: step.kind === 'data' ? 'off' : 'on' };
  const calls = Object.entries(settings).map(
    ([name, value]) => `pg_catalog.set_config(${pg.escapeLiteral(name)}, ${pg.escapeLiteral(value)}, false)`,
  );
  if (checksForeignKey(step)) calls.push(`pg_catalog.set_config('row_security', (NOT ${AGENT_IS_BOUND})::text, false)`);
  return `${mustSeeAllRows(step) ? 'SET ROLE NONE' : 'RESET ROLE'}; SELECT ${calls.join(', ')};`;
}

/**
 * These run as the agent. PostgreSQL checks a foreign key by a query, from which forced row security would hide the
 * rows that break it. Whatever ALTER TABLE makes belongs to the table's owner, whoever runs it.
 */
function mustSeeAllRows({ kind, sql }: Step): boolean {
  return kind === 'data' || /^alter table (?!.*\bowner to\b)/.test(outline(sql));
}

export function checksForeignKey({ kind, sql }: Step): boolean {
  return kind === 'schema' && CHECKS_FOREIGN_KEY.test(outline(sql));
}

/** A step may return any number of rows, which `pg` would otherwise gather in memory. */
export function runDiscardingRows(client: pg.Client, sql: string): Promise<void> {
  return new Promise((resolve, reject) => {
    const query = new pg.Query(sql).on('row', () => {});
    client.query(query.on('error', reject).on('end', () => resolve()));
  });
}
