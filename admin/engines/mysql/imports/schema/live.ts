/** A live database's schema, as the statements that a dump would hold. */
import { PROGRESS_TABLE_IN_HEX } from '../../../../../shared/engines/mysql/own-table.js';
import { ApiError } from '../../../../../shared/errors.js';
import { isToolTable } from '../../../../blueprints/migrations.js';
import type { Services } from '../../../../services.js';
import { quoteName, quoteText } from '../../quote.js';
import type { SourceDatabase } from '../source/source.js';
import { type MysqlTable, readTables } from '../source/structure.js';
import { rowCodec } from '../source/values.js';
import { modernize } from './modernize.js';
import type { SourceStep } from './triage.js';

const MAX_SCHEMA_MB = 64;
const DUMP_MODE = "SET foreign_key_checks = 0, sql_mode = 'NO_AUTO_VALUE_ON_ZERO', time_zone = '+00:00'";

const ROUTINES = `SELECT CONCAT(ROUTINE_TYPE) AS sort, ROUTINE_NAME AS name FROM information_schema.ROUTINES
  WHERE ROUTINE_SCHEMA = DATABASE() AND ROUTINE_TYPE IN ('FUNCTION', 'PROCEDURE') ORDER BY 2`;
const VIEWS = `SELECT 'VIEW' AS sort, TABLE_NAME AS name FROM information_schema.TABLES
  WHERE TABLE_SCHEMA = DATABASE() AND TABLE_TYPE = 'VIEW' ORDER BY 2`;
const TRIGGERS = `SELECT 'TRIGGER' AS sort, TRIGGER_NAME AS name FROM information_schema.TRIGGERS
  WHERE TRIGGER_SCHEMA = DATABASE() AND EVENT_OBJECT_TABLE <> ${PROGRESS_TABLE_IN_HEX} ORDER BY ACTION_ORDER, 2`;
const EVENTS = `SELECT 'EVENT' AS sort, EVENT_NAME AS name FROM information_schema.EVENTS WHERE EVENT_SCHEMA = DATABASE()`;

interface Listed {
  sort: string;
  name: string;
}

interface Definition extends Listed {
  /** Null if the source's user may not see it. */
  sql: string | null;
  sqlMode?: string;
}

export async function readLiveSchema(services: Services, source: SourceDatabase): Promise<SourceStep[]> {
  let room = MAX_SCHEMA_MB * 1024 * 1024;
  const counted = (text: string): string => {
    room -= text.length;
    if (room < 0)
      throw new ApiError('bad_request', `The source's schema is over ${MAX_SCHEMA_MB} MB; import it in parts.`);
    return text;
  };
  const define = async (objects: Listed[], session = source): Promise<Definition[]> => {
    const definitions: Definition[] = [];
    for (const { sort, name } of objects) {
      const [row = {}] = await session.query<Record<string, string | null>>(`SHOW CREATE ${sort} ${quoteName(name)}`);
      const sql = Object.entries(row).find(([column]) => /^(Create |SQL Original)/.test(column))?.[1];
      definitions.push({ sort, name, sql: sql ? counted(sql) : null, sqlMode: row.sql_mode ?? undefined });
    }
    return definitions;
  };
  const tables = await readTables((sql) => source.query(sql));
  const steps: SourceStep[] = [{ text: DUMP_MODE }];
  for (const { name } of tables)
    steps.push(...stepsFor({ sort: 'TABLE', name, sql: counted(await source.showTable(name)) }));
  for (const table of tables) {
    const columns = table.columns.map(({ name }) => name);
    if (isToolTable(services, table.name, columns)) steps.push(...(await historySteps(source, table, counted)));
  }
  steps.push(...(await define(await source.query(ROUTINES))).flatMap(stepsFor), { text: DUMP_MODE });
  const listed = await source.query<Listed>(VIEWS);
  // A read-only session may not even show a view that calls a function which writes.
  const views = listed.length > 0 ? await source.beside((session) => define(listed, session)) : [];
  steps.push(...inOrderOfUse(views, ({ sql }) => sql ?? '').flatMap(stepsFor));
  for (const listing of [TRIGGERS, EVENTS])
    steps.push(...(await define(await source.query(listing))).flatMap(stepsFor));
  return [...steps, ...(await unseen(source))];
}

/** Routines and triggers keep, for their parameters and variables, the default collation under which they were made. */
export async function collationStep(source: SourceDatabase): Promise<string> {
  const [{ name = '' } = {}] = await source.query<{ name?: string }>('SELECT @@collation_database AS name');
  return modernize(collate(name.replace(/\W/g, '')), 'ALTER DATABASE');
}

export function collate(collation: string): string {
  return `ALTER DATABASE COLLATE ${collation}`;
}

function stepsFor({ sort, name, sql, sqlMode }: Definition): SourceStep[] {
  if (sql === null)
    return [{ text: `${sort} ${quoteName(name)}`, refuse: "The source's user may not read it; grant SHOW_ROUTINE." }];
  if (sort === 'TABLE') {
    const skip = "MySQL shows an emoji in an ENUM or a SET as ?, and so it was imported; check this table's labels.";
    const doubts = /` (enum|set)\(.*\?/.test(sql) ? [{ text: `Labels of ${quoteName(name)}`, skip }] : [];
    // A new tenant's ids start at 1.
    return [{ text: sql.replace(/^(\) .*?ENGINE=\w+) AUTO_INCREMENT=\d+/m, '$1') }, ...doubts];
  }
  return [...(sqlMode === undefined ? [] : [{ text: `SET sql_mode = ${quoteText(sqlMode)}` }]), { text: sql }];
}

/** Without the rows of its own tables, a migration tool would start again from its first migration. */
async function historySteps(
  source: SourceDatabase,
  table: MysqlTable,
  counted: (text: string) => string,
): Promise<SourceStep[]> {
  const names = table.columns.flatMap(({ name, generated }) => (generated ? [] : name));
  const { list, tuple } = rowCodec(table, names);
  const tuples: string[] = [];
  await source.stream(`SELECT ${list.join(', ')} FROM ${table.sql}`, (row) => void tuples.push(counted(tuple(row))));
  const text = `INSERT INTO ${table.sql} (${names.map(quoteName).join(', ')}) VALUES ${tuples.join(', ')}`;
  return tuples.length > 0 ? [{ text, onlyIfCreated: [table.name] }] : [];
}

/** Puts each view after those that it reads. */
export function inOrderOfUse<View extends { name: string }>(views: View[], sqlOf: (view: View) => string): View[] {
  const [seen, ordered] = [new Set<View>(), [] as View[]];
  const byName = new Map(views.filter(sqlOf).map((view) => [quoteName(view.name), view]));
  const place = (view: View | undefined): void => {
    if (!view || seen.has(view)) return;
    seen.add(view);
    const sources = sqlOf(view).matchAll(/(?:from|join) \(*(?:`(?:[^`]|``)*`\.)?(`(?:[^`]|``)+`)/g);
    for (const [, name = ''] of sources) place(byName.get(name));
    ordered.push(view);
  };
  views.forEach(place);
  return ordered;
}

/** A server lists only what the user has some right to, and does not say that there is more. */
async function unseen(source: SourceDatabase): Promise<SourceStep[]> {
  const grants = JSON.stringify(await source.query('SHOW GRANTS'));
  const needs = {
    Triggers: /ALL PRIVILEGES|\bTRIGGER\b/,
    Routines: /ALL PRIVILEGES|ROUTINE|EXECUTE|SELECT[A-Z, ]* ON \*/,
  };
  const skip = "The source's user cannot see whether there are any; grant it TRIGGER and SHOW_ROUTINE.";
  return Object.entries(needs).flatMap(([text, right]) => (right.test(grants) ? [] : { text, skip }));
}
