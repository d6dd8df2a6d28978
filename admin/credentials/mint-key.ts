import type { Catalog } from '../../shared/catalog/catalog.js';
import type { ApiKey, Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { makeVerifier } from '../../shared/secrets/scram.js';
import { hashToken, newProxyPassword, randomHex } from '../../shared/secrets/tokens.js';
import type { EventType } from '../audit/events.js';
import { type Actor, actorOf, audit, auditAcross } from '../audit/record.js';
import { TOKEN_PREFIXES } from '../auth/app-tokens.js';
import type { Principal } from '../auth/principal.js';
import { timeInput } from '../http/fields.js';
import { shownRole } from './describe-key.js';
import { saltOf } from './route-passwords.js';

type KeyFields = Pick<ApiKey, 'name' | 'role' | 'scope_type'> &
  Partial<Pick<ApiKey, 'scope_ids' | 'scope_values' | 'expires_at' | 'oauth_scopes'>>;

/** The person, and the key through which they mint this one. */
interface Minter {
  person: { id: string };
  key?: ApiKey;
}

/** The two secrets are shown once and stored only as a hash and a verifier. */
export interface MintedKey {
  key: ApiKey;
  api_key: string;
  proxy_password: string;
}

export async function mintKey(
  transaction: Catalog,
  origin: Actor,
  { id: project_id, organization_id, env }: Project,
  minter: Minter,
  fields: KeyFields,
): Promise<MintedKey> {
  const live = env === 'prod';
  const prefix = live ? 'tdb_sk_live_' : 'tdb_sk_test_';
  const [api_key, proxy_password] = [prefix + randomHex(24), newProxyPassword()];
  const key = await transaction
    .insertInto('api_keys')
    .values({
      scope_ids: [],
      scope_values: [],
      ...fields,
      created_by: minter.person.id,
      minted_by_key: minter.key?.id,
      kept: minter.key?.kept,
      organization_id,
      project_id,
      live,
      key_hash: hashToken(api_key),
      masked_key: fields.oauth_scopes ? `${TOKEN_PREFIXES.access}...` : `${prefix}...${api_key.slice(-4)}`,
      proxy_verifier: await makeVerifier(proxy_password, await saltOf(transaction, organization_id)),
    })
    .returningAll()
    .executeTakeFirstOrThrow();
  const { scope_type, scope_values, expires_at, oauth_scopes: scopes } = key;
  const details = { role: shownRole(key), scope_type, scope_values, ...(scopes ? { scopes } : { expires_at }) };
  await auditKey(transaction, origin, key, 'api_key.created', details);
  return { key, api_key, proxy_password };
}

/** An organization key opens more than the project that it was minted in, so every project's trail hears of it. */
export function auditKey(
  transaction: Catalog,
  who: Actor,
  key: ApiKey,
  event: EventType,
  more: Record<string, unknown> = {},
): Promise<void> {
  const details = { id: key.id, name: key.name, ...more };
  return key.scope_type === 'organization'
    ? auditAcross(transaction, who, [key.organization_id], event, details)
    : audit(transaction, { ...actorOf(who), projectId: key.project_id }, event, details);
}

export const expiryInput = timeInput.refine((time) => time.getTime() > Date.now(), 'must lie in the future').nullish();

/** A key that expires cannot outlive itself through a key or token that it mints. */
export function boundedExpiry({ key }: Principal, asked: Date | null | undefined): Date | null {
  if (key?.expires_at && asked && asked > key.expires_at) {
    const end = key.expires_at.toISOString();
    throw new ApiError('forbidden', `The expiry must not be after ${end}, when the calling key expires.`, {
      reason: 'outlives_caller',
      expires_at: end,
    });
  }
  return asked ?? key?.expires_at ?? null;
}
