import { PROGRESS_TABLE_IN_HEX } from '../../../../../shared/engines/mysql/own-table.js';
import type { ForeignKey, Table } from '../../../../imports/split/tables.js';
import { quoteName } from '../../quote.js';

export interface MysqlTable extends Table {
  engine: string;
  /** The next value of its AUTO_INCREMENT. */
  counter: string | null;
  uniqueKeys: string[][];
}

type Named = { tableName: string; name: string };

const TABLES = `SELECT TABLE_NAME AS name, ENGINE AS engine, CONCAT(AUTO_INCREMENT) AS counter FROM information_schema.TABLES
  WHERE TABLE_SCHEMA = DATABASE() AND TABLE_TYPE NOT IN ('VIEW', 'SEQUENCE') AND TABLE_NAME <> ${PROGRESS_TABLE_IN_HEX}`;
const COLUMNS = `SELECT TABLE_NAME AS tableName, COLUMN_NAME AS name, CONVERT(DATA_TYPE USING utf8mb4) AS type,
    EXTRA REGEXP '(VIRTUAL|STORED) GENERATED' AS isGenerated
  FROM information_schema.COLUMNS WHERE TABLE_SCHEMA = DATABASE() ORDER BY ORDINAL_POSITION`;
const KEYS = `SELECT TABLE_NAME AS tableName, CONSTRAINT_NAME AS name, COLUMN_NAME AS columnName,
    REFERENCED_TABLE_NAME AS parent, REFERENCED_COLUMN_NAME AS parentColumn
  FROM information_schema.KEY_COLUMN_USAGE
  WHERE TABLE_SCHEMA = DATABASE() AND IFNULL(REFERENCED_TABLE_SCHEMA = TABLE_SCHEMA, 1) ORDER BY ORDINAL_POSITION`;

/** The tables of the session's database. */
export async function readTables(query: <Row>(sql: string) => Promise<Row[]>): Promise<MysqlTable[]> {
  const tables = new Map<string, MysqlTable>();
  for (const found of await query<Pick<MysqlTable, 'name' | 'engine' | 'counter'>>(TABLES)) {
    const sql = quoteName(found.name);
    tables.set(found.name, { ...found, sql, scan: sql, columns: [], primaryKey: [], links: [], uniqueKeys: [] });
  }
  for (const { tableName, name, type, isGenerated } of await query<Named & { type: string; isGenerated: number }>(
    COLUMNS,
  )) {
    tables.get(tableName)?.columns.push({ name, type, generated: Boolean(isGenerated) });
  }
  const keys = new Map<string, ForeignKey>();
  for (const part of await query<Named & { columnName: string; parent: string | null; parentColumn: string }>(KEYS)) {
    const table = tables.get(part.tableName);
    const id = JSON.stringify([part.tableName, part.name, part.parent]);
    const key = keys.get(id) ?? { parent: quoteName(part.parent ?? ''), columns: [], parentColumns: [] };
    if (table && !keys.has(id)) {
      keys.set(id, key);
      if (part.parent) table.links.push(key);
      else table.uniqueKeys.push(key.columns);
      if (part.name === 'PRIMARY') table.primaryKey = key.columns;
    }
    key.columns.push(part.columnName);
    key.parentColumns.push(part.parentColumn);
  }
  return [...tables.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
}
