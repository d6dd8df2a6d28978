import { COLUMN_FLAG, TYPE } from '../../../../shared/engines/mysql/wire/constants.js';
import { readValue } from '../../../../shared/engines/mysql/wire/execute.js';
import { type Column, parseTextRow } from '../../../../shared/engines/mysql/wire/messages.js';
import { Fields } from '../../../../shared/engines/mysql/wire/packets.js';
import type { RowMode } from '../../../engine/queries.js';
import { refuseDuplicates } from '../../../queries/result-limits.js';
import { typeOf, type ValueKind } from './types.js';

export type RowFormat = 'text' | 'binary';
/** A value as a row of text has it. */
type Cell = Buffer | string;

const WIDEST_NUMBER_BITS = 32;
const MAX_FRACTION_DIGITS = 6;
/** The first bits of a binary row's map of nulls are unused. */
const NULLS_OFFSET = 2;
const HAS_CLOCK: number[] = [TYPE.time, TYPE.dateTime, TYPE.timestamp];

const WRITERS: Record<ValueKind, (cell: Cell, column: Column) => string> = {
  text: (cell) => JSON.stringify(cell.toString()),
  json: (cell) => cell.toString(),
  // JSON has no ZEROFILL.
  number: (cell) => cell.toString().replace(/^0+(?=\d)/, ''),
  bytes: (cell) => `"\\\\x${cell.toString('hex')}"`,
  bits(cell, { length }): string {
    const value = BigInt(`0x0${cell.toString('hex')}`);
    return length > WIDEST_NUMBER_BITS ? `"${value}"` : `${value}`;
  },
};

/** No integer, decimal or date passes through a JavaScript number or date. */
export function jsonRowWriter(columns: Column[], format: RowFormat, mode: RowMode): (payload: Buffer) => string {
  if (mode === 'object') refuseDuplicates(columns);
  const [open, close] = mode === 'object' ? '{}' : '[]';
  const writers = columns.map((column) => {
    const lead = mode === 'object' ? `${JSON.stringify(column.name)}:` : '';
    const write = WRITERS[typeOf(column).kind];
    return (cell: Cell | null = null): string => lead + (cell === null ? 'null' : write(cell, column));
  });
  return (payload) => {
    const cells = format === 'text' ? parseTextRow(payload) : parseBinaryRow(payload, columns);
    return `${open}${writers.map((write, at) => write(cells[at])).join()}${close}`;
  };
}

function parseBinaryRow(payload: Buffer, columns: Column[]): (Cell | null)[] {
  const fields = new Fields(payload, 1);
  const nulls = fields.bytes((columns.length + NULLS_OFFSET + 7) >> 3);
  return columns.map((column, at) => {
    const bit = at + NULLS_OFFSET;
    return nulls.readUInt8(bit >> 3) & (1 << (bit & 7)) ? null : readCell(fields, column);
  });
}

function readCell(fields: Fields, { type, flags, decimals }: Column): Cell {
  if (type >= TYPE.varChar) return fields.withLength();
  if (type === TYPE.float) return shortestFloat(fields.bytes(4).readFloatLE());
  if (type === TYPE.double) return String(fields.bytes(8).readDoubleLE());
  const value = readValue(fields, type, (flags & COLUMN_FLAG.unsigned) !== 0) as string | { literal: string };
  if (typeof value !== 'string') return value.literal;
  if (!HAS_CLOCK.includes(type) || decimals > MAX_FRACTION_DIGITS) return value;
  const [seconds = '', fraction = '000000'] = value.split('.');
  return decimals > 0 ? `${seconds}.${fraction.slice(0, decimals)}` : seconds;
}

/** The fewest digits that give the same FLOAT again. */
function shortestFloat(value: number): string {
  for (let digits = 1; digits < 9; digits++) {
    const rounded = Number(value.toPrecision(digits));
    if (Math.fround(rounded) === value) return String(rounded);
  }
  return value.toPrecision(9);
}
