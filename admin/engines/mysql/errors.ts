import { codeOf, messageOf } from '../../../shared/errors.js';
import { EngineError, failingThrough } from '../../engine/errors.js';

/** Too many connections, a shutdown, a connection that was killed or timed out. */
const NOT_SERVING = [1040, 1053, 1152, 3169, 4031];
/** A lock's timeout, a deadlock, NOWAIT. */
const BUSY = [1205, 1213, 3058, 3572];
const LOST = /^(PROTOCOL_(CONNECTION_LOST|SEQUENCE_TIMEOUT)|ECONN\w+|ETIMEDOUT|EPIPE|E\w+UNREACH|ENOTFOUND|EAI_AGAIN)$/;
/** The driver gives this failure no code. */
const CLOSED = /connection is in closed state/;

/** The number that a server gave an error, before or after it became an `EngineError`. */
export function errnoOf(error: unknown): number | undefined {
  if (error instanceof EngineError) return errnoOf(error.cause);
  const { errno, sqlMessage } = (error ?? {}) as { errno?: number; sqlMessage?: string };
  return sqlMessage === undefined ? undefined : errno;
}

export function isUnreachable(error: unknown): boolean {
  const errno = errnoOf(error);
  return errno ? NOT_SERVING.includes(errno) : LOST.test(codeOf(error) ?? '') || CLOSED.test(messageOf(error));
}

/** Throws the driver's error as an `EngineError` whose code is MySQL's number, and any other as it is. */
export function throwAsEngineError(error: unknown): never {
  const [errno, unreachable] = [errnoOf(error), isUnreachable(error)];
  if (error instanceof EngineError || !(errno || unreachable)) throw error;
  const kind = unreachable ? 'unreachable' : BUSY.includes(errno ?? 0) ? 'busy' : 'rejected';
  // The driver's error holds the statement, and that may hold a password or a user's data.
  delete (error as { sql?: string }).sql;
  throw new EngineError(kind, messageOf(error), errno ? String(errno) : codeOf(error), { cause: error });
}

export function withEngineErrors<Facet extends object>(facet: Facet, rethrow = throwAsEngineError): Facet {
  return failingThrough(facet, rethrow);
}
