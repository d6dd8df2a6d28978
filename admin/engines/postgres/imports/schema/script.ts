import { scanSql } from '../../../../../shared/engines/postgres/sql/scan.js';
import { nextStatement } from '../../../../../shared/engines/postgres/sql/split.js';
import { ApiError } from '../../../../../shared/errors.js';

const MAX_STATEMENTS = 100_000;
const LINE_FEED = 0x0a;
const BACKSLASH = 0x5c;

/** A statement, or one of psql's backslash commands. */
export interface Step {
  text: string;
  /** Where it starts, if it came from a script. */
  line?: number;
  /** The lines that follow COPY … FROM stdin. */
  rows?: Buffer;
  /** Those lines ran out before their end mark. */
  cutShort?: boolean;
  /** Why it is only listed, and not run. */
  skip?: string;
}

/** Cuts a script into steps, as psql would. */
export function* readScript(script: string): Generator<Step> {
  const bytes = Buffer.from(normalize(script));
  let [line, counted, steps] = [1, 0, 0];
  for (let span = nextStatement(bytes, 0); span; span = nextStatement(bytes, span.next)) {
    if (++steps > MAX_STATEMENTS) throw unreadable(`has over ${MAX_STATEMENTS} statements; import it in parts`);
    for (; counted < span.start; counted++) if (bytes[counted] === LINE_FEED) line++;
    const isCommand = bytes[span.start] === BACKSLASH;
    if (isCommand) {
      // Finding its "statement" has read on to the next semicolon, so many in a row would take quadratic time.
      steps += (span.end - span.start) >> 10;
      span.end = span.next = endOfLine(bytes, span.start);
    }
    const step: Step = { text: bytes.toString('utf8', span.start, span.end).trimEnd(), line };
    if (isCommand ? /^\\copy\b.*\bfrom\s+stdin\b/i.test(step.text) : takesRows(step.text)) {
      const start = Math.min(endOfLine(bytes, span.next) + 1, bytes.length);
      const mark = findEndMark(bytes, start);
      Object.assign(step, { rows: bytes.subarray(start, mark), cutShort: mark === bytes.length });
      span.next = endOfLine(bytes, mark);
    }
    yield step;
  }
}

function normalize(script: string): string {
  if (script.startsWith('PGDMP'))
    throw unreadable('is a custom-format dump; convert it with pg_restore --file=dump.sql');
  if (script.includes('\0')) throw unreadable('holds a NUL character; save the file as UTF-8 text');
  // Files that were joined leave a byte order mark at the start of a line.
  const text = script.replace(/^\uFEFF+/gm, '');
  if (!text.includes('\n')) return text.replaceAll('\r', '\n');
  // Where some lines end without it, a carriage return may be part of a string.
  return /(?<!\r)\n/.test(text) ? text : text.replace(/(?<!\r)\r+\n/g, '\n');
}

function takesRows(text: string): boolean {
  if (!/^copy\b/i.test(text)) return false;
  const bytes = Buffer.from(text);
  return scanSql(bytes, 0, bytes.length).statements[0]?.action?.type === 'copy-in';
}

function findEndMark(bytes: Buffer, from: number): number {
  for (let at = bytes.indexOf('\n\\.', from - 1); at >= 0; at = bytes.indexOf('\n\\.', at + 1)) {
    if (bytes.toString('latin1', at + 3, endOfLine(bytes, at + 1)).trim() === '') return at + 1;
  }
  return bytes.length;
}

function endOfLine(bytes: Buffer, from: number): number {
  const end = bytes.indexOf(LINE_FEED, from);
  return end < 0 ? bytes.length : end;
}

function unreadable(fault: string): ApiError {
  return new ApiError('bad_request', `The SQL ${fault}.`);
}
