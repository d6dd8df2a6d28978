import { setImmediate as letOthersRun } from 'node:timers/promises';
import { ApiError } from '../../../shared/errors.js';

export const MAX_STATEMENTS = 100_000;
const STEPS_PER_TURN = 500;

/** A statement, or a command of the engine's own shell. */
export interface Step {
  text: string;
  /** Where it starts, if it came from a script. */
  line?: number;
  /** Why it is only listed, and not run. */
  skip?: string;
}

/** The steps that `read` finds in a script, however an editor saved it. */
export async function stepsOfScript<Read extends Step>(
  script: string,
  read: (text: string) => Iterable<Read>,
): Promise<Read[]> {
  const steps: Read[] = [];
  for (const step of read(normalize(script))) {
    if (steps.length === MAX_STATEMENTS) throw tooManyStatements();
    if (steps.push(step) % STEPS_PER_TURN === 0) await letOthersRun();
  }
  if (steps.length === 0) throw unreadable('holds no statement; check that the file was read');
  return steps;
}

function normalize(script: string): string {
  if (script.includes('\0')) throw unreadable('holds a NUL character; save the file as UTF-8 text');
  // Files that were joined leave a byte order mark at the start of a line.
  const text = script.replace(/^\uFEFF+/gm, '');
  if (!text.includes('\n')) return text.replaceAll('\r', '\n');
  // Where some lines end without it, a carriage return may be part of a string.
  return /(?<!\r)\n/.test(text) ? text : text.replace(/(?<!\r)\r+\n/g, '\n');
}

export function tooManyStatements(): ApiError {
  return unreadable(`has over ${MAX_STATEMENTS} statements; import it in parts`);
}

export function unreadable(fault: string): ApiError {
  return new ApiError('bad_request', `The SQL ${fault}.`);
}
