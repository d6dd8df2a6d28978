import type { Catalog } from '../../shared/catalog/catalog.js';
import type { ApiKey, Project } from '../../shared/catalog/tables/accounts.js';
import { makeVerifier } from '../../shared/secrets/scram.js';
import { hashToken, newProxyPassword, randomHex } from '../../shared/secrets/tokens.js';
import { audit, type Origin } from '../audit/record.js';

type KeyFields = Pick<ApiKey, 'name' | 'role' | 'scope_type' | 'created_by'> &
  Partial<Pick<ApiKey, 'scope_ids' | 'scope_values' | 'expires_at'>>;

/** The two secrets are shown once and stored only as a hash and a verifier. */
export interface MintedKey {
  key: ApiKey;
  api_key: string;
  proxy_password: string;
}

export async function mintKey(
  transaction: Catalog,
  origin: Origin,
  { id: project_id, organization_id, env }: Project,
  fields: KeyFields,
): Promise<MintedKey> {
  const organization = transaction.selectFrom('organizations').where('id', '=', organization_id);
  const { scram_salt } = await organization.select('scram_salt').executeTakeFirstOrThrow();
  const live = env === 'prod';
  const prefix = live ? 'tdb_sk_live_' : 'tdb_sk_test_';
  const [api_key, proxy_password] = [prefix + randomHex(24), newProxyPassword()];
  const key = await transaction
    .insertInto('api_keys')
    .values({
      scope_ids: [],
      scope_values: [],
      ...fields,
      organization_id,
      project_id,
      live,
      key_hash: hashToken(api_key),
      masked_key: `${prefix}...${api_key.slice(-4)}`,
      proxy_verifier: await makeVerifier(proxy_password, scram_salt),
    })
    .returningAll()
    .executeTakeFirstOrThrow();
  const { id, name, role, scope_type, scope_values, expires_at } = key;
  await audit(transaction, origin, 'api_key.created', { id, name, role, scope_type, scope_values, expires_at });
  return { key, api_key, proxy_password };
}
