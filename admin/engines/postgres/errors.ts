import pg from 'pg';
import { PostgresError } from 'pg-error-enum';
import { isUnreachable } from '../../../shared/catalog/errors.js';
import { codeOf, messageOf } from '../../../shared/errors.js';
import { EngineError, failingThrough } from '../../engine/errors.js';

const BUSY: (string | undefined)[] = [
  PostgresError.LOCK_NOT_AVAILABLE,
  PostgresError.T_R_DEADLOCK_DETECTED,
  PostgresError.T_R_SERIALIZATION_FAILURE,
  PostgresError.OBJECT_IN_USE,
  // The lock table is full, until the proxy has ended the client that filled it.
  PostgresError.OUT_OF_MEMORY,
];

/** Throws the driver's error as an `EngineError`, and any other as it is. For a facet's `.catch`. */
export function throwAsEngineError(error: unknown): never {
  const unreachable = isUnreachable(error);
  if (error instanceof EngineError || !(unreachable || error instanceof pg.DatabaseError)) throw error;
  const code = codeOf(error);
  const kind = unreachable ? 'unreachable' : BUSY.includes(code) ? 'busy' : 'rejected';
  throw new EngineError(kind, messageOf(error), code, { cause: error });
}

export function withEngineErrors<Facet extends object>(facet: Facet, rethrow = throwAsEngineError): Facet {
  return failingThrough(facet, rethrow);
}
