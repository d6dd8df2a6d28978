import { ApiError } from '../../../shared/errors.js';

/** A facet whose every method refuses. */
export function unbuilt<Facet extends object>(what: string): Facet {
  const refuse = (): never => {
    throw new ApiError('bad_request', `MySQL has no ${what} yet.`);
  };
  return new Proxy({} as Facet, { get: () => refuse });
}
