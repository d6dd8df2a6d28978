import type { RowMode } from '../../../engine/queries.js';
import { refuseDuplicates } from '../../../queries/result-limits.js';
import type { ByteSink } from './byte-sink.js';
import type { Column, ValueKind } from './types.js';

/** Writes the DataRow body at `start`, and gives the place just past it. */
export type RowWriter = (out: ByteSink, bytes: Buffer, start: number) => number;
type ValueWriter = (out: ByteSink, bytes: Buffer, start: number, end: number) => void;

const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const SPACE = 0x20;
const NULL = Buffer.from('null');
const TRUE = Buffer.from('true');
const FALSE = Buffer.from('false');
const ESCAPES = Array.from({ length: BACKSLASH + 1 }, (_, byte) =>
  Buffer.from(JSON.stringify(String.fromCharCode(byte)).slice(1, -1)),
);

/** Rows go from PostgreSQL's text straight to JSON. No value passes through a JavaScript number or date. */
export function jsonRowWriter(columns: Column[], mode: RowMode): RowWriter {
  if (mode === 'object') refuseDuplicates(columns);
  const [open, close] = mode === 'object' ? '{}' : '[]';
  const leads = columns.map(({ name }, index) =>
    Buffer.from((index === 0 ? open : ',') + (mode === 'object' ? `${JSON.stringify(name)}:` : '')),
  );
  const writers = columns.map(({ type }) => (type.isArray ? arrayWriter(type.kind) : WRITERS[type.kind]));
  const tail = Buffer.from(columns.length === 0 ? `${open}${close}` : `${close}`);
  return (out, bytes, start) => {
    let at = start + 2;
    for (let index = 0; index < writers.length; index++) {
      const length = bytes.readInt32BE(at);
      at += 4;
      out.append(leads[index] as Buffer);
      if (length < 0) out.append(NULL);
      else {
        (writers[index] as ValueWriter)(out, bytes, at, at + length);
        at += length;
      }
    }
    out.append(tail);
    return at;
  };
}

function writeString(out: ByteSink, bytes: Buffer, start: number, end: number): void {
  let target = out.reserve(end - start + 2);
  let at = out.length;
  target[at++] = QUOTE;
  for (let index = start; index < end; index++) {
    const byte = bytes[index] as number;
    if (byte >= SPACE && byte !== QUOTE && byte !== BACKSLASH) target[at++] = byte;
    else {
      out.length = at;
      out.append(ESCAPES[byte] as Buffer);
      target = out.reserve(end - index);
      at = out.length;
    }
  }
  target[at++] = QUOTE;
  out.length = at;
}

const WRITERS: Record<ValueKind, ValueWriter> = {
  text: writeString,
  digits: writeString,
  bytes: writeString,
  boolean: (out, bytes, start) => out.append(bytes[start] === 0x74 ? TRUE : FALSE),
  number(out, bytes, start, end): void {
    // NaN and the infinities end in a letter, and JSON has no numbers for them.
    if ((bytes[end - 1] as number) > 0x39) writeString(out, bytes, start, end);
    else out.append(bytes, start, end);
  },
  json(out, bytes, start, end): void {
    const target = out.reserve(end - start);
    let at = out.length;
    // In JSON a control character can only be white space, and a line break would split an NDJSON row.
    for (let index = start; index < end; index++) target[at++] = Math.max(bytes[index] as number, SPACE);
    out.length = at;
  },
};

/** PostgreSQL's `{1,NULL,"a b"}` becomes a JSON array. */
function arrayWriter(kind: ValueKind): ValueWriter {
  const writeElement = WRITERS[kind];
  return (out, bytes, start, end) => {
    // An array with bounds of its own, `[0:1]={a,b}`, stays text: JSON would lose them.
    if (bytes[start] !== 0x7b) return writeString(out, bytes, start, end);
    for (let at = start; at < end; ) {
      const byte = bytes[at] as number;
      if (isPunctuation(byte)) {
        out.byte(byte === 0x2c ? byte : byte - 0x20);
        at++;
      } else if (byte === QUOTE) {
        // Unescaped in place, over the bytes already read.
        const first = at;
        let last = at;
        for (at++; at < end && bytes[at] !== QUOTE; at++)
          bytes[last++] = bytes[bytes[at] === BACKSLASH ? ++at : at] as number;
        writeElement(out, bytes, first, last);
        at++;
      } else {
        const first = at;
        while (at < end && !isPunctuation(bytes[at] as number)) at++;
        if (at - first === 4 && bytes.toString('latin1', first, at) === 'NULL') out.append(NULL);
        else writeElement(out, bytes, first, at);
      }
    }
  };
}

/** A brace or a comma. */
function isPunctuation(byte: number): boolean {
  return byte === 0x7b || byte === 0x7d || byte === 0x2c;
}
