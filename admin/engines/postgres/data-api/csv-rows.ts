import type { ByteSink } from '../queries/byte-sink.js';
import type { RowWriter } from '../queries/json-rows.js';
import type { Column } from '../queries/types.js';

const QUOTE = 0x22;
const COMMA = 0x2c;
const LINE_FEED = 0x0a;
const APOSTROPHE = 0x27;
const BACKSLASH = 0x5c;

const among = (characters: string): Uint8Array =>
  Uint8Array.from({ length: 256 }, (_, byte) => Number(characters.includes(String.fromCharCode(byte))));
const NEEDS_QUOTES = among('",\r\n');
/** A spreadsheet takes a cell that starts with one of these for a formula. */
const STARTS_FORMULA = among('=+-@\t\r\n');

/** CSV as COPY writes it: NULL is an empty cell, and the empty string is `""`. */
export function csvRowWriter(columns: Column[], raw: boolean): RowWriter {
  const guarded = columns.map(({ type }) => !raw && type.kind !== 'number' && type.kind !== 'digits');
  return (out, bytes, start) => {
    let at = start + 2;
    for (let index = 0; index < guarded.length; index++) {
      const length = bytes.readInt32BE(at);
      at += 4;
      if (index > 0) out.byte(COMMA);
      if (length < 0) continue;
      writeCell(out, bytes, at, at + length, guarded[index] as boolean);
      at += length;
    }
    out.byte(LINE_FEED);
    return at;
  };
}

export function writeCsvHeader(out: ByteSink, columns: Column[], raw: boolean): void {
  for (const [index, { name }] of columns.entries()) {
    if (index > 0) out.byte(COMMA);
    writeCell(out, Buffer.from(name), 0, Buffer.byteLength(name), !raw);
  }
  out.byte(LINE_FEED);
}

function writeCell(out: ByteSink, bytes: Buffer, start: number, end: number, guard: boolean): void {
  const target = out.reserve(2 * (end - start) + 3);
  const defuse = guard && startsFormula(bytes, start, end);
  let at = out.length;
  if (defuse) target[at++] = APOSTROPHE;
  // A bare `\.` would end the data for COPY FROM.
  let quotes = start === end || (end - start === 2 && bytes[start] === BACKSLASH && bytes[start + 1] === 0x2e) ? 1 : 0;
  for (let index = start; index < end; index++) {
    const byte = bytes[index] as number;
    quotes |= NEEDS_QUOTES[byte] as number;
    target[at++] = byte;
  }
  if (quotes) {
    at = out.length;
    target[at++] = QUOTE;
    if (defuse) target[at++] = APOSTROPHE;
    for (let index = start; index < end; index++) {
      if (bytes[index] === QUOTE) target[at++] = QUOTE;
      target[at++] = bytes[index] as number;
    }
    target[at++] = QUOTE;
  }
  out.length = at;
}

function startsFormula(bytes: Buffer, start: number, end: number): boolean {
  let first = start;
  while (first < end && bytes[first] === 0x20) first++;
  return first < end && STARTS_FORMULA[bytes[first] as number] === 1;
}
