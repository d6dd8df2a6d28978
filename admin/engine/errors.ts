import { isUnreachable } from '../../shared/catalog/errors.js';
import { storable } from '../../shared/errors.js';

/**
 * A failure of a database server, in the server's own words. It was `unreachable`; or `busy`, as with a lock that was
 * not granted, so the same may work later; or it `rejected` the work, and will again.
 */
export class EngineError extends Error {
  constructor(
    readonly kind: 'unreachable' | 'busy' | 'rejected',
    message: string,
    /** The engine's code for it, to show or log. The core never branches on it. */
    readonly code?: string,
    options?: ErrorOptions,
  ) {
    super(storable(message), options);
  }
}

export function failedAs(error: unknown, kind: EngineError['kind']): error is EngineError {
  return error instanceof EngineError && error.kind === kind;
}

/** Whether the catalog or a server of any engine could not be reached. */
export function isOutage(error: unknown): boolean {
  return failedAs(error, 'unreachable') || isUnreachable(error);
}

/** A copy of a facet whose asynchronous methods all fail through `rethrow`. */
export function failingThrough<Facet extends object>(facet: Facet, rethrow: (error: unknown) => never): Facet {
  const wrap =
    (method: (...args: unknown[]) => unknown) =>
    (...args: unknown[]): unknown => {
      const result = method(...args);
      return result instanceof Promise ? result.catch(rethrow) : result;
    };
  const members = Object.entries(facet).map(([name, value]) => [
    name,
    typeof value === 'function' ? wrap(value) : value,
  ]);
  return Object.fromEntries(members);
}
