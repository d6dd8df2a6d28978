/** Reads the SQL of a dump of any size, as psql would. */
import { isUtf8 } from 'node:buffer';
import { nextStatement } from '../../../../shared/engines/postgres/sql/split.js';
import { type ReadAhead, unloadable } from '../../../imports/read-ahead.js';

const BACKSLASH = 0x5c;
const END_MARK = /^\\\.\r?(\n|$)/;

/** The next statement or backslash command. Undefined at the end. */
export async function readStatement(input: ReadAhead): Promise<string | undefined> {
  for (; ; await input.more()) {
    const { bytes, ended } = input;
    const span = nextStatement(bytes, 0);
    if (span && bytes[span.start] === BACKSLASH) span.end = span.next = endOfLine(bytes, span.start);
    if (!ended && (!span || span.next === bytes.length)) continue;
    const text = span && input.take(span.next).subarray(span.start, span.end);
    if (text && !isUtf8(text)) throw notUtf8();
    return text?.toString().trimEnd();
  }
}

/** The lines that follow COPY … FROM stdin. */
export async function* readRows(input: ReadAhead): AsyncGenerator<Buffer> {
  let afterStatement = true;
  for (; ; await input.more()) {
    // Ahead of each line's start stays the line feed before it, so that a mark is found wherever a chunk ends.
    if (afterStatement && input.bytes.includes('\n')) {
      input.take(endOfLine(input.bytes, 0));
      afterStatement = false;
    }
    const { bytes, ended } = input;
    const whole = afterStatement ? 0 : ended ? bytes.length : bytes.lastIndexOf('\n') + 1;
    let mark = bytes.subarray(0, whole).indexOf('\n\\.');
    while (mark >= 0 && !END_MARK.test(bytes.toString('latin1', mark + 1, mark + 5))) {
      mark = bytes.subarray(0, whole).indexOf('\n\\.', mark + 1);
    }
    if (mark < 0 && ended) throw unloadable('it ends amid the rows of a table');
    const lastLineFeed = mark < 0 ? whole - 1 : mark;
    if (lastLineFeed > 0) yield bytes.subarray(1, lastLineFeed + 1);
    if (mark >= 0) return void input.take(endOfLine(bytes, mark + 1));
    input.take(Math.max(lastLineFeed, 0));
  }
}

export function notUtf8(): Error {
  return unloadable('it is not SQL in UTF-8; dump it with pg_dump --encoding=UTF8');
}

function endOfLine(bytes: Buffer, from: number): number {
  const end = bytes.indexOf('\n', from);
  return end < 0 ? bytes.length : end;
}
