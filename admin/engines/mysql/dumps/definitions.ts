/** A database's schema, in a form that holds neither its name nor a definer. All text is raw. */
import { quoteName } from '../quote.js';
import { type RawSession, toRaw } from './raw-session.js';

export interface Definitions {
  collation: string;
  tables: TableDefinition[];
  /** A table's triggers are in the order in which they fire. */
  programs: StoredProgram[];
}

export interface TableDefinition {
  name: string;
  /** Without its AUTO_INCREMENT counter. */
  sql: string;
  transactional: boolean;
  /** Those that are not generated. */
  columns: { name: string; type: string }[];
}

/** What a table cannot take along to another database. */
export interface StoredProgram {
  kind: 'FUNCTION' | 'PROCEDURE' | 'VIEW' | 'TRIGGER';
  name: string;
  /** Cut wherever a view names its own database. */
  sql: string[];
  /** These are as they were when it was made. */
  sqlMode: string;
  charset: string;
  collation: string;
  databaseCollation?: string;
}

const NAME = '(?:`(?:[^`]|``)*`|"(?:[^"]|"")*")';
const DEFINER = new RegExp(`^(CREATE (?:ALGORITHM=\\w+ )?)DEFINER=${NAME}@${NAME} `);
const QUOTED = /'(?:[^'\\]|\\.)*'|(\.?)(`(?:[^`]|``)*`)(\.?)/gs;
const TABLE_OPTIONS = /^(\) .*?ENGINE=\w+)(?: AUTO_INCREMENT=\d+)?/m;
const LABEL = /x?'(?:[^'\\]|\\.|'')*'/gs;

const TABLES = `SELECT TABLE_NAME, TABLE_TYPE, ENGINE = 'InnoDB' FROM information_schema.TABLES
  WHERE TABLE_SCHEMA = DATABASE() ORDER BY 1`;
const COLUMNS = `SELECT TABLE_NAME, COLUMN_NAME, DATA_TYPE, COLUMN_TYPE, GENERATION_EXPRESSION <> ''
  FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = DATABASE() ORDER BY 1, ORDINAL_POSITION`;
const ROUTINES = `SELECT ROUTINE_TYPE, ROUTINE_NAME FROM information_schema.ROUTINES
  WHERE ROUTINE_SCHEMA = DATABASE() ORDER BY 1, 2`;
const VIEWS = `SELECT 'VIEW', TABLE_NAME FROM information_schema.TABLES
  WHERE TABLE_SCHEMA = DATABASE() AND TABLE_TYPE = 'VIEW' ORDER BY 2`;
const TRIGGERS = `SELECT 'TRIGGER', TRIGGER_NAME FROM information_schema.TRIGGERS WHERE TRIGGER_SCHEMA = DATABASE()
  ORDER BY EVENT_OBJECT_TABLE, EVENT_MANIPULATION, ACTION_TIMING, ACTION_ORDER`;
const COUNTERS = `SELECT TABLE_NAME, AUTO_INCREMENT FROM information_schema.TABLES
  WHERE TABLE_SCHEMA = DATABASE() AND AUTO_INCREMENT IS NOT NULL`;
const COLLATION = 'SELECT DEFAULT_COLLATION_NAME FROM information_schema.SCHEMATA WHERE SCHEMA_NAME = DATABASE()';

export async function readDefinitions(session: RawSession): Promise<Definitions> {
  return {
    collation: await readCollation(session),
    tables: await readTables(session),
    programs: await readPrograms(session),
  };
}

export async function readCollation(session: RawSession): Promise<string> {
  return (await session.row(COLLATION))[0] ?? '';
}

/** The next AUTO_INCREMENT value of each table that has one. */
export async function readCounters(session: RawSession): Promise<Map<string, string>> {
  return new Map((await session.rows(COUNTERS)) as [string, string][]);
}

export function withCounter({ sql }: TableDefinition, counter: string | undefined): string {
  return counter ? sql.replace(TABLE_OPTIONS, `$1 AUTO_INCREMENT=${counter}`) : sql;
}

export async function readPrograms(session: RawSession): Promise<StoredProgram[]> {
  const programs: StoredProgram[] = [];
  for (const list of [ROUTINES, VIEWS, TRIGGERS]) {
    for (const [kind, name] of (await session.rows(list)) as [StoredProgram['kind'], string][]) {
      const shown = (await session.row(`SHOW CREATE ${kind} ${quoteName(name)}`)).slice(1);
      const [sqlMode = '', text = '', charset = '', collation = '', databaseCollation] =
        kind === 'VIEW' ? ['', ...shown] : shown;
      const own = text.replace(DEFINER, '$1');
      const sql = kind === 'VIEW' ? cutAtDatabase(own, session.login.database) : [own];
      programs.push({ kind, name, sql, sqlMode, charset, collation, ...(databaseCollation && { databaseCollation }) });
    }
  }
  return programs;
}

async function readTables(session: RawSession): Promise<TableDefinition[]> {
  const tables = new Map<string, TableDefinition>();
  for (const [name = '', type, innodb] of await session.rows(TABLES)) {
    if (type === 'VIEW') continue;
    const [, text = ''] = await session.row(`SHOW CREATE TABLE ${quoteName(name)}`);
    tables.set(name, { name, sql: text.replace(TABLE_OPTIONS, '$1'), transactional: innodb === '1', columns: [] });
  }
  for (const [tableName = '', name = '', type = '', fullType = '', generated] of await session.rows(COLUMNS)) {
    const table = tables.get(tableName);
    if (table && generated !== '1') table.columns.push({ name, type });
    if (table && (type === 'enum' || type === 'set') && fullType.includes('?')) {
      const exact = await readLabels(session, table.name, name, type, fullType.match(LABEL)?.length ?? 0);
      const start = `\n  ${quoteName(name)} `;
      table.sql = table.sql.replace(start + fullType, () => `${start}${type}(${exact})`);
    }
  }
  return [...tables.values()];
}

/** MySQL shows a label's emoji as `?`. Only a column that holds the label gives it whole. */
async function readLabels(
  session: RawSession,
  table: string,
  column: string,
  type: string,
  count: number,
): Promise<string> {
  const numbers = Array.from({ length: count }, (_, index) => (type === 'set' ? 1n << BigInt(index) : index + 1));
  await session.run(`CREATE TEMPORARY TABLE _tenantry_labels (PRIMARY KEY (label))
    SELECT ${quoteName(column)} AS label FROM ${quoteName(table)} LIMIT 0`);
  await session.run(`INSERT INTO _tenantry_labels VALUES (${numbers.join('), (')})`);
  const labels = await session.rows('SELECT HEX(CONCAT(label)) FROM _tenantry_labels ORDER BY label');
  await session.run('DROP TEMPORARY TABLE _tenantry_labels');
  return labels.map(([hex]) => `x'${hex}'`).join(',');
}

/** MySQL leaves the name out, except before a function, and where the view also reads another database. */
function cutAtDatabase(sql: string, database: string): string[] {
  const name = quoteName(toRaw(database));
  const pieces: string[] = [];
  let from = 0;
  for (const { 1: before, 2: quoted, 3: after, index } of sql.matchAll(QUOTED)) {
    if (before || quoted !== name || !after) continue;
    pieces.push(sql.slice(from, index));
    from = index + name.length;
  }
  return [...pieces, sql.slice(from)];
}
