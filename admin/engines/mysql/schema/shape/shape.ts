/** A schema as labelled parts, which hold neither the database's name nor a definer. */

import { createHash } from 'node:crypto';
import type { Connection } from 'mysql2/promise';
import type { SchemaObject, SessionSettings, StoredShape } from '../../../../../shared/catalog/tables/blueprints.js';
import { closing, splitAtCommas } from '../../../../../shared/engines/mysql/capture/mentions.js';
import { PROGRESS_TABLE } from '../../../../../shared/engines/mysql/own-table.js';
import { versionNumber } from '../../../../../shared/engines/mysql/sql/dialect.js';
import type { Token } from '../../../../../shared/engines/mysql/sql/tokens.js';
import { type Difference, differingParts } from '../../../../blueprints/differences.js';
import { errnoOf } from '../../errors.js';
import { quoteName } from '../../quote.js';
import { rows } from '../../servers/connections.js';
import { portable, textOf, tokensOf } from '../statements/text.js';
import { useSettings } from './settings.js';

export interface Part {
  sort: 'database' | 'table' | 'column' | 'index' | 'constraint' | 'view' | 'function' | 'procedure' | 'trigger';
  name: string;
  /** Of a column, an index, a constraint or a trigger. */
  table?: string;
  /** The statement that makes it, or its line in its table's. */
  sql: string;
  settings?: SessionSettings;
}

export interface Shape extends StoredShape {
  /** In an order in which they can be made, but for views among themselves. */
  details: Map<string, Part>;
}

export const COLUMN_ORDER = 'the order of columns in';
/** No such table, routine or trigger, or one of another sort. */
const ABSENT = [1146, 1305, 1360, 1347];

const SESSION = 'SELECT DATABASE() AS name, @@version AS version';
const COLLATION =
  'SELECT DEFAULT_COLLATION_NAME AS collation FROM information_schema.SCHEMATA WHERE SCHEMA_NAME = DATABASE()';
const OBJECTS = `
  SELECT IF(TABLE_TYPE = 'VIEW', 'view', 'table') AS sort, TABLE_NAME AS name, IF(TABLE_TYPE = 'VIEW', 2, 0) AS stage,
    NULL AS onTable, 0 AS place FROM information_schema.TABLES WHERE TABLE_SCHEMA = DATABASE() AND TABLE_NAME <> '${PROGRESS_TABLE}'
  UNION ALL SELECT LOWER(ROUTINE_TYPE), ROUTINE_NAME COLLATE utf8mb3_bin, 1, NULL, 0
    FROM information_schema.ROUTINES WHERE ROUTINE_SCHEMA = DATABASE()
  UNION ALL SELECT 'trigger', TRIGGER_NAME COLLATE utf8mb3_bin, 3, EVENT_OBJECT_TABLE, ACTION_ORDER
    FROM information_schema.TRIGGERS WHERE TRIGGER_SCHEMA = DATABASE() AND EVENT_OBJECT_TABLE <> '${PROGRESS_TABLE}'
  ORDER BY stage, place, name`;
const COLLATIONS = `SELECT TABLE_NAME AS tableName, COLUMN_NAME AS name, COLLATION_NAME AS collation
  FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = DATABASE() AND COLLATION_NAME IS NOT NULL`;

interface Listed {
  sort: Part['sort'];
  name: string;
  onTable: string | null;
  place: number;
}

/** Leaves the session with neutral settings. */
export async function readShape(connection: Connection): Promise<Shape> {
  await useSettings(connection);
  const [{ name: database = '', version = '' } = {}] = await rows<Record<string, string>>(connection, SESSION);
  const shape: Shape = { major: Math.floor(versionNumber(version) / 100), parts: {}, details: new Map() };
  const collation = await readCollation(connection);
  add(shape, { sort: 'database', name: 'collation', sql: `ALTER DATABASE COLLATE ${collation}` }, collation);
  const columns = await rows<{ tableName: string; name: string; collation: string }>(connection, COLLATIONS);
  const collations = new Map(columns.map(({ tableName, name, collation }) => [`${tableName}.${name}`, collation]));
  for (const { sort, name, onTable, place } of await rows<Listed>(connection, OBJECTS)) {
    const shown = await showCreate(connection, { type: sort, identity: name });
    if (!shown) continue;
    const { settings } = shown;
    if (sort === 'table') addTable(shape, name, shown.sql, collations);
    else {
      const sql = portable(shown.sql, database, settings);
      const order = place > 1 ? ` (number ${place} to fire)` : '';
      const definition = comparable(tokensOf(sql, settings)) + order;
      add(shape, { sort, name, table: onTable ?? undefined, sql, settings }, definition);
    }
  }
  return shape;
}

export function labelOf({ sort, name, table }: Part): string {
  return table && sort !== 'trigger' ? `${sort} ${table}.${name}` : `${sort} ${name}`;
}

export function compareShapes(expected: StoredShape, actual: StoredShape): Difference[] {
  return differingParts(expected, actual).filter(({ label, ...texts }) => {
    if (!label.startsWith(COLUMN_ORDER)) return true;
    // A column that is missing or extra is a difference of its own.
    const [wanted = [], found = []] = [texts.expected, texts.actual].map((text) => text?.split(', '));
    return (
      wanted.filter((name) => found.includes(name)).join() !== found.filter((name) => wanted.includes(name)).join()
    );
  });
}

/** It changes when DDL changes one of these objects, and is the same in a copy of the database. */
export async function fingerprint(connection: Connection, database: string, objects: SchemaObject[]): Promise<string> {
  await useSettings(connection);
  const hash = createHash('sha256');
  for (const object of objects) {
    const shown =
      object.type === 'database' ? { sql: await readCollation(connection) } : await showCreate(connection, object);
    hash.update(`${shown ? comparable(tokensOf(portable(shown.sql, database))) : ''}\0`);
  }
  return hash.digest('hex');
}

async function readCollation(connection: Connection): Promise<string> {
  return (await rows<{ collation: string }>(connection, COLLATION))[0]?.collation ?? '';
}

async function showCreate(
  connection: Connection,
  { type, identity }: SchemaObject,
): Promise<{ sql: string; settings?: SessionSettings } | undefined> {
  const sort = /^(view|function|procedure|trigger)$/.test(type) ? type : 'table';
  try {
    const [row = {}] = await rows<Record<string, string>>(connection, `SHOW CREATE ${sort} ${quoteName(identity)}`);
    const { sql_mode, collation_connection } = row;
    const sql = String(Object.entries(row).find(([column]) => /^(Create |SQL Original)/.test(column))?.[1] ?? '');
    if (collation_connection)
      return { sql, settings: { collation_connection, ...(sql_mode !== undefined && { sql_mode }) } };
    return { sql: sql.replace(/^(\) .*?ENGINE=\w+) AUTO_INCREMENT=\d+/m, '$1') };
  } catch (error) {
    if (ABSENT.includes(errnoOf(error) ?? 0)) return undefined;
    throw error;
  }
}

function add(shape: Shape, part: Part, definition: string | undefined): void {
  shape.details.set(labelOf(part), part);
  if (definition !== undefined) shape.parts[labelOf(part)] = definition;
}

function addTable(shape: Shape, table: string, sql: string, collations: Map<string, string>): void {
  const tokens = tokensOf(sql);
  const open = tokens.findIndex(({ type }) => type === '(');
  const close = closing(tokens, open);
  const lines = splitAtCommas(tokens.slice(open + 1, close));
  add(shape, { sort: 'table', name: table, sql }, comparable(tokens.slice(close + 1)));
  const columnsOf = (line: Token[]): string => {
    const from = line.findIndex(({ type }) => type === '(');
    return line
      .slice(from, closing(line, from))
      .map(({ text }) => text)
      .join('');
  };
  const foreignKeys = lines.filter((line) => line[2]?.word === 'foreign').map(columnsOf);
  const columns: string[] = [];
  for (const line of lines) {
    const [first] = line as [Token];
    const name = first.word === 'primary' ? 'PRIMARY' : (line.find(({ type }) => type === 'quoted')?.value ?? '');
    const part = { name, table, sql: textOf(line) };
    if (first.type === 'quoted') {
      columns.push(name);
      const collation = collations.get(`${table}.${name}`);
      // Whether the character set is printed depends on how the column was made.
      add(shape, { ...part, sort: 'column' }, withoutCharset(line) + (collation ? ` COLLATE ${collation}` : ''));
    } else if (first.word === 'constraint') add(shape, { ...part, sort: 'constraint' }, comparable(line.slice(2)));
    else {
      // MySQL drops the index that it made for a foreign key once another serves, but not in a table that was restored.
      const servesKey = first.word === 'key' && foreignKeys.includes(columnsOf(line));
      add(shape, { ...part, sort: 'index' }, servesKey ? undefined : comparable(line));
    }
  }
  shape.parts[`${COLUMN_ORDER} ${table}`] = columns.join(', ');
}

/** Of a column's line, what follows its name. */
function withoutCharset(line: Token[]): string {
  const typeEnd = line[2]?.type === '(' ? closing(line, 2) + 1 : 2;
  let rest = typeEnd;
  if (line[rest]?.word === 'character') rest += 3;
  if (line[rest]?.word === 'collate') rest += 2;
  return comparable([...line.slice(1, typeEnd), ...line.slice(rest)]);
}

/** The character set that MySQL prints ahead of a string is that of the session that last altered the table. */
function comparable(tokens: Token[]): string {
  const bare = tokens.flatMap((token, at) => {
    const introduces = (index: number): boolean =>
      /^_\w+$/.test(tokens[index]?.word ?? '') && tokens[index + 1]?.type === 'string';
    if (introduces(at)) return [];
    return introduces(at - 1) ? { ...token, start: (tokens[at - 1] as Token).start } : token;
  });
  return textOf(bare);
}
