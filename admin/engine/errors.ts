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
    super(message, options);
  }
}

export function failedAs(error: unknown, kind: EngineError['kind']): error is EngineError {
  return error instanceof EngineError && error.kind === kind;
}
