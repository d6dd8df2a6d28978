import { codeOf, messageOf } from '../../../shared/errors.js';
import { EngineError, failingThrough } from '../../engine/errors.js';

/** A shutdown, or a primary that is one no longer. */
const NOT_SERVING = [6, 7, 89, 91, 189, 9001, 10107, 11600, 11602, 13435, 13436];
/** A lock's timeout, a write conflict, a catalog that changed under a snapshot, an index build, a full cache. */
const BUSY = [24, 46, 112, 117, 246, 365, 12586, 12587];
const LOST_NAMES =
  /^(Mongo(Network(Timeout)?|ServerSelection|PoolCleared|(Client|Topology|Server)Closed|NotConnected)|PoolCleared\w*)Error$/;
const LOST_CODES = /^(ECONN\w+|ETIMEDOUT|EPIPE|E\w+UNREACH|ENOTFOUND|EAI_AGAIN)$/;

/** The number that a server gave an error, before or after it became an `EngineError`. */
export function errnoOf(error: unknown): number | undefined {
  if (error instanceof EngineError) return Number(error.code) || undefined;
  const { name = '', code } = (error ?? {}) as { name?: string; code?: unknown };
  return name.startsWith('Mongo') && typeof code === 'number' ? code : undefined;
}

export function isUnreachable(error: unknown): boolean {
  if (error instanceof EngineError) return error.kind === 'unreachable';
  const errno = errnoOf(error);
  if (errno) return NOT_SERVING.includes(errno);
  return error instanceof Error && (LOST_NAMES.test(error.name) || LOST_CODES.test(codeOf(error) ?? ''));
}

/** Its code is MongoDB's number. */
export function serverError(errno: number, message: string): EngineError {
  const kind = NOT_SERVING.includes(errno) ? 'unreachable' : BUSY.includes(errno) ? 'busy' : 'rejected';
  return new EngineError(kind, message, String(errno));
}

/** Throws the driver's error as an `EngineError`, and any other as it is. The driver's may hold users' documents, so it is not kept. */
export function throwAsEngineError(error: unknown): never {
  if (error instanceof EngineError) throw error;
  const errno = errnoOf(error);
  if (errno) throw serverError(errno, messageOf(error));
  throw isUnreachable(error) ? new EngineError('unreachable', messageOf(error), codeOf(error)) : error;
}

export function withEngineErrors<Facet extends object>(facet: Facet, rethrow = throwAsEngineError): Facet {
  return failingThrough(facet, rethrow);
}

/** For `catch`, where these errors mean that the work is done already. */
export function ignoring(...errnos: number[]): (error: unknown) => undefined {
  return (error) => {
    if (!errnos.includes(errnoOf(error) ?? 0)) throw error;
  };
}
