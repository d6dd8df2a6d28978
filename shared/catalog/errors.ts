import { codeOf, messageOf } from '../errors.js';

const UNREACHABLE_CODES = /^(08(?!P01)...|57P0[123]|53300|ECONN\w+|ETIMEDOUT|EPIPE|E\w+UNREACH|ENOTFOUND|EAI_AGAIN)$/;
// The pg driver gives these failures no code.
const UNREACHABLE_MESSAGES =
  /^(Connection terminated|timeout exceeded when trying|timeout expired|Query read timeout|Client .* not queryable)/;

/** Whether a PostgreSQL server could not be reached, as opposed to having refused a statement. */
export function isUnreachable(error: unknown): boolean {
  return UNREACHABLE_CODES.test(codeOf(error) ?? '') || UNREACHABLE_MESSAGES.test(messageOf(error));
}

/** Whether a text or a JSON value held a character that PostgreSQL cannot store, such as NUL. */
export function isUnstorable(error: unknown): boolean {
  return ['22021', '22P05'].includes(codeOf(error) ?? '');
}

/** Whether a parameter could not be read as its type. */
export function isBadValue(error: unknown): boolean {
  return codeOf(error)?.startsWith('22') ?? false;
}

export function isLockTableFull(error: unknown): boolean {
  return codeOf(error) === '53200';
}
