import { ROLES, type Role, weakerRole } from '../../shared/access.js';
import type { DataToken } from '../../shared/catalog/tables/queries.js';

type Scopes = DataToken['scopes'];

/** The strongest role that a Data API token's scopes give. Exporting is reading. */
export function roleOfScopes(scopes: Scopes): Role {
  return ROLES.findLast((role) => scopes.includes(`query:${role}`)) ?? 'read';
}

export function scopesWithin(scopes: Scopes, most: Role): Scopes {
  const lower = (scope: Scopes[number]): Scopes[number] =>
    scope === 'data:export' ? scope : `query:${weakerRole(roleOfScopes([scope]), most)}`;
  return [...new Set(scopes.map(lower))];
}
