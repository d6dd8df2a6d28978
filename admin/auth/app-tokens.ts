import type { Role } from '../../shared/access.js';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { AppScope, OAuthToken } from '../../shared/catalog/tables/apps.js';
import { hashToken } from '../../shared/secrets/tokens.js';

export const TOKEN_PREFIXES: Record<OAuthToken['kind'], string> = {
  code: 'tdb_oac_',
  access: 'tdb_oat_',
  refresh: 'tdb_ort_',
};

export function roleOfAppScopes(scopes: AppScope[]): Role {
  return scopes.includes('project:write') ? 'admin' : 'read';
}

/** It may be used or expired, and its key revoked. */
export function findAppToken(catalog: Catalog, token: string): Promise<OAuthToken | undefined> {
  return catalog.selectFrom('oauth_tokens').selectAll().where('hash', '=', hashToken(token)).executeTakeFirst();
}
