/** A registered server of some engines holds one database. It always has the same name, so the catalog admits no second. */
import type { Server } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { engineOf } from '../engine.js';

export const SOLE_NAME = 'tenantry';

export function holdsOneDatabase(server: Pick<Server, 'engine' | 'provider'>): boolean {
  return server.provider === 'registered' && engineOf(server).descriptor.processPerDatabase === true;
}

export function serverTaken({ id }: Pick<Server, 'id'>): ApiError {
  const message = `Server ${id} holds one database, and has one already; try again, or choose another region or level.`;
  return new ApiError('conflict', message, { reason: 'name_taken' });
}
