/** A table's rows, as statements that put back every byte. They are run under `SET NAMES binary`. */

import { crc32 } from 'node:zlib';
import { plural } from '../../../../shared/client/plural.js';
import { quoteName } from '../quote.js';
import type { TableDefinition } from './definitions.js';
import type { Digests } from './format.js';
import { fragileNumbers } from './json-numbers.js';
import { fromRaw, type RawRow, type RawSession } from './raw-session.js';

/** A row's values beyond this go ahead of it in variables, so that no statement nears `max_allowed_packet`. */
const INLINE_BYTES = 1 << 20;
/** The server writes out the other columns. These could make its text too long. */
const LARGE = /(text|blob)$|^(json|geometry|geomcollection|(multi)?(point|linestring|polygon))$/;

/** The same for the same rows in any order. */
export class Digest {
  rows = 0;
  sum = 0;
  bytes = 0;

  add(row: RawRow): void {
    let checksum = 0;
    for (const cell of row) {
      checksum = crc32(cell === null ? 'N' : `${cell},`, checksum);
      this.bytes += cell?.length ?? 0;
    }
    this.rows++;
    this.sum = (this.sum + checksum) % 2 ** 48;
  }
}

export async function* rowStatements(
  session: RawSession,
  table: TableDefinition,
  digest: Digest,
): AsyncGenerator<string> {
  const { small, large } = columnsOf(table);
  const insert = `INSERT INTO ${quoteName(table.name)} (${[...small, ...large].map(({ name }) => quoteName(name))}) VALUES `;
  for await (const batch of session.batches(selectRows(table))) {
    let tuples: string[] = [];
    for (const row of batch) {
      digest.add(row);
      const [written, ...cells] = row;
      if (written === null) throw new Error(`A row of ${fromRaw(table.name)} is too long for max_allowed_packet.`);
      const values = written ? [written] : [];
      let room = INLINE_BYTES;
      for (const [index, cell] of cells.entries()) {
        room -= cell?.length ?? 0;
        if (cell !== null && room < 0) yield* assignments(`@value${index}`, cell);
        const value = cell === null ? 'NULL' : room < 0 ? `@value${index}` : literal(cell);
        values.push(cell !== null && large[index]?.type === 'json' ? asJson(value, cell) : value);
      }
      tuples.push(`(${values})`);
      if (room >= 0) continue;
      yield insert + tuples;
      tuples = [];
    }
    if (tuples.length > 0) yield insert + tuples;
  }
}

export async function digestOf(session: RawSession, table: TableDefinition): Promise<Digest> {
  const digest = new Digest();
  for await (const batch of session.batches(selectRows(table))) for (const row of batch) digest.add(row);
  return digest;
}

/** As a phrase; undefined if they agree. */
export function compareDigests(
  table: TableDefinition,
  expected: Digests[number] | undefined,
  actual: Digest,
): string | undefined {
  const name = `table ${quoteName(fromRaw(table.name))}`;
  if (actual.rows !== expected?.rows) return `${name} has ${plural(actual.rows, 'row')}, not ${expected?.rows}`;
  return actual.sum === expected.sum ? undefined : `${name} has other values`;
}

function columnsOf({ columns }: TableDefinition): Record<'small' | 'large', TableDefinition['columns']> {
  return {
    small: columns.filter(({ type }) => !LARGE.test(type)),
    large: columns.filter(({ type }) => LARGE.test(type)),
  };
}

function selectRows(table: TableDefinition): string {
  const { small, large } = columnsOf(table);
  const written = small.length > 0 ? `CONCAT_WS(',', ${small.map(literalSql)})` : "''";
  return `SELECT ${[written, ...large.map(({ name }) => quoteName(name))]} FROM ${quoteName(table.name)}`;
}

function literalSql({ name, type }: TableDefinition['columns'][number]): string {
  const column = quoteName(name);
  // Two labels may be equal, and '' may be a label or the mark of a bad value.
  if (type === 'enum' || type === 'set') return `IFNULL(CAST(CAST(${column} AS UNSIGNED) AS BINARY), 'NULL')`;
  // A FLOAT is printed with six digits only.
  const exact = type === 'float' || type === 'double' ? `CAST(${column} AS DOUBLE)` : column;
  // QUOTE converts a binary string, and leaves one in latin1 as it is.
  return `QUOTE(CONVERT(CAST(${exact} AS BINARY) USING latin1))`;
}

function literal(raw: string): string {
  return `'${raw.replace(/['\\]/g, '$&$&')}'`;
}

function* assignments(variable: string, raw: string): Generator<string> {
  yield `SET ${variable} = ''`;
  for (let from = 0; from < raw.length; from += INLINE_BYTES)
    yield `SET ${variable} = CONCAT(${variable}, ${literal(raw.slice(from, from + INLINE_BYTES))})`;
}

function asJson(value: string, json: string): string {
  const text = `CONVERT(${value} USING utf8mb4)`;
  const numbers = fragileNumbers(json).map(([path, number]) => `_utf8mb4${literal(path)},${number}`);
  return numbers.length > 0 ? `JSON_SET(${text},${numbers})` : text;
}
