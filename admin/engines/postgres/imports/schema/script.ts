import { scanSql } from '../../../../../shared/engines/postgres/sql/scan.js';
import { nextStatement } from '../../../../../shared/engines/postgres/sql/split.js';
import {
  type Step as AnyStep,
  MAX_STATEMENTS,
  stepsOfScript,
  tooManyStatements,
  unreadable,
} from '../../../../imports/schema/steps.js';

const LINE_FEED = 0x0a;
const BACKSLASH = 0x5c;

export interface Step extends AnyStep {
  /** The lines that follow COPY … FROM stdin. */
  rows?: Buffer;
  /** Those lines ran out before their end mark. */
  cutShort?: boolean;
}

/** Cuts a script into steps, as psql would. */
export async function readScript(script: string): Promise<Step[]> {
  if (script.startsWith('PGDMP'))
    throw unreadable('is a custom-format dump; convert it with pg_restore --file=dump.sql');
  return stepsOfScript(script, cut);
}

function* cut(script: string): Generator<Step> {
  const bytes = Buffer.from(script);
  let [line, counted, steps] = [1, 0, 0];
  for (let span = nextStatement(bytes, 0); span; span = nextStatement(bytes, span.next)) {
    if (++steps > MAX_STATEMENTS) throw tooManyStatements();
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

export function takesRows(text: string): boolean {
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
