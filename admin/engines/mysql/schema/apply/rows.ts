/** Rows as steps: the history of migration tools, and all that a user's command left in an empty copy. */

import { createHash } from 'node:crypto';
import type { Connection } from 'mysql2/promise';
import type { Step } from '../../../../../shared/catalog/tables/blueprints.js';
import { literalOf } from '../../../../../shared/engines/mysql/capture/parameters.js';
import { isToolTable } from '../../../../blueprints/migrations.js';
import type { ToolHistory } from '../../../../engine/schema.js';
import type { Services } from '../../../../services.js';
import { quoteName } from '../../quote.js';
import { rows } from '../../servers/connections.js';
import { type Part, readShape, type Shape } from '../shape/shape.js';
import { columnOf } from '../statements/outline.js';
import { tokensOf } from '../statements/text.js';
import { runStep } from './steps.js';

/** Rows go in as they are, in any order. */
const LOADING = { foreign_key_checks: '0', sql_mode: 'NO_AUTO_VALUE_ON_ZERO' };
const NUMBER = /int|^(decimal|double|float)/;
const BYTES = /^(bit|(var)?binary|vector|geom)|blob|point|linestring|polygon/;

export function partsOf({ details }: Shape, sort: Part['sort'], table?: string): Part[] {
  return [...details.values()].filter((part) => part.sort === sort && (table === undefined || part.table === table));
}

function toolTablesOf(services: Services, shape: Shape): string[] {
  const columnsOf = (table: string): string[] => partsOf(shape, 'column', table).map(({ name }) => name);
  return partsOf(shape, 'table').flatMap(({ name }) => (isToolTable(services, name, columnsOf(name)) ? name : []));
}

/** In a session that has just read `shape`. */
export async function readToolHistory(services: Services, connection: Connection, shape: Shape): Promise<ToolHistory> {
  const steps = new Map<string, Step>();
  const hash = createHash('sha256');
  for (const table of toolTablesOf(services, shape)) {
    const sql = await replaceRowsSql(connection, shape, table);
    steps.set(table, { sql, kind: 'data', settings: {} });
    hash.update(sql);
  }
  return { steps, digest: steps.size > 0 ? hash.digest('hex') : '' };
}

/** Undefined if they are over `maxBytes`. What triggers wrote is among the rows, and they cannot be switched off. */
export async function readStoredRows(
  connection: Connection,
  shape: Shape,
  maxBytes: number,
): Promise<Step[] | undefined> {
  const loads: Step[] = [];
  let room = maxBytes;
  for (const { name } of partsOf(shape, 'table')) {
    const lengths = storedColumns(shape, name).map((column) => `IFNULL(LENGTH(${quoteName(column.name)}), 4) + 4`);
    const size = `SELECT IFNULL(SUM(${lengths.join(' + ')}), 0) AS bytes FROM ${quoteName(name)}`;
    room -= Number((await rows<{ bytes: string }>(connection, size))[0]?.bytes);
    if (room < 0) return undefined;
    loads.push({ sql: await replaceRowsSql(connection, shape, name), kind: 'data', settings: LOADING });
  }
  const triggers = partsOf(shape, 'trigger');
  return [
    ...triggers.map(({ name }): Step => ({ sql: `DROP TRIGGER ${quoteName(name)}`, kind: 'schema', settings: {} })),
    ...loads,
    ...triggers.map(({ sql, settings = {} }): Step => ({ sql, kind: 'schema', settings })),
  ];
}

export async function emptyTables(connection: Connection): Promise<void> {
  const steps = partsOf(await readShape(connection), 'table').map(
    ({ name }): Step => ({ sql: `TRUNCATE ${quoteName(name)}`, kind: 'data', settings: LOADING }),
  );
  for (const step of steps) await runStep(connection, step);
}

function storedColumns(shape: Shape, table: string): { name: string; type: string }[] {
  const lines = partsOf(shape, 'column', table).map(({ sql }) => tokensOf(sql));
  return lines.filter((tokens) => !tokens.some(({ word }) => word === 'generated')).map(columnOf);
}

async function replaceRowsSql(connection: Connection, shape: Shape, table: string): Promise<string> {
  const columns = storedColumns(shape, table).map(({ name, type }) => {
    const base = type.replace(/\(.*/s, '');
    return { name: quoteName(name), form: BYTES.test(base) ? 'bytes' : NUMBER.test(base) ? 'number' : 'text' };
  });
  // A FLOAT prints with six digits, and in a sum with all.
  const list = columns.map(({ name, form }) =>
    form === 'bytes' ? `CAST(${name} AS BINARY)` : `CAST(${name}${form === 'number' ? ' + 0' : ''} AS CHAR)`,
  );
  const [found] = await connection.query({ sql: `SELECT ${list} FROM ${quoteName(table)}`, rowsAsArray: true });
  const [{ database = '' } = {}] = await rows<{ database?: string }>(connection, 'SELECT DATABASE() AS `database`');
  // TypeORM, for one, notes the database's name in its own tables.
  const textOf = (value: string | Buffer | null): string => (value === database ? 'DATABASE()' : literalOf(value));
  const lines = (found as (string | Buffer | null)[][]).map((row) => {
    const values = row.map((value, at) => (columns[at]?.form === 'number' ? (value ?? 'NULL') : textOf(value)));
    return `(${values.join(', ')})`;
  });
  const insert = `INSERT INTO ${quoteName(table)} (${columns.map(({ name }) => name).join(', ')}) VALUES\n`;
  return `DELETE FROM ${quoteName(table)}${lines.length > 0 ? `;\n${insert}${lines.sort().join(',\n')}` : ''}`;
}
