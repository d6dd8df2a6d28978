import { LRUCache } from 'lru-cache';
import { weakerRole } from '../../shared/access.js';
import { ApiError } from '../../shared/errors.js';
import { hashToken } from '../../shared/secrets/tokens.js';
import { findAppToken, roleOfAppScopes, TOKEN_PREFIXES } from '../auth/app-tokens.js';
import { catalogCache } from '../auth/catalog-cache.js';
import { LOGIN_TOKEN_PREFIX, verifyLogin } from '../auth/login-tokens.js';
import { isActive, type Login, loadKey, loadPerson, type Principal, principalOfKey } from '../auth/principal.js';
import { nodeState, type Services } from '../services.js';

const cachedKey = catalogCache('key', loadKey);
const cachedPerson = catalogCache('user', loadPerson);
const cachedSession = catalogCache('session', (catalog, id) =>
  catalog.selectFrom('sessions').selectAll().where('id', '=', id).executeTakeFirst(),
);

/** What a token stands for never changes, so these need no invalidation. They are keyed by its hash. */
const knownTokens = nodeState(() => ({
  keyIds: new LRUCache<string, string>({ max: 10_000 }),
  logins: new LRUCache<string, Login>({ max: 10_000 }),
}));

/** Secrets that people take for an API key. */
const OTHER_SECRETS: [RegExp, string][] = [
  [/^tdb_[0-9a-f]{32}$/, 'a proxy password, which is for connection strings'],
  [/^dtk_/, 'a Data API token, which is for queries and exports'],
  [/^tdb_o(ac|rt)_/, "a connected app's code or refresh token, which only gets it an access token"],
  [/^tdb_inv_/, 'an invitation, which is for signing up or logging in'],
  [/^tdb_rst_/, "a reset link's token, which only sets a new password"],
  [/^[0-9a-f]{64}$/, "like the operator's token, which is for servers, plans, backups and metrics"],
];

/** Who holds this API key, login token or connected app's access token. */
export function identify(services: Services, token: string): Promise<Principal> {
  if (token.startsWith(TOKEN_PREFIXES.access)) return identifyApp(services, token);
  return token.startsWith(LOGIN_TOKEN_PREFIX) ? identifyLogin(services, token) : identifyKey(services, token);
}

async function identifyKey(services: Services, token: string): Promise<Principal> {
  const [{ keyIds }, hash] = [knownTokens(services), hashToken(token)];
  let id = keyIds.get(hash);
  if (!id) {
    id = (await services.catalog.selectFrom('api_keys').select('id').where('key_hash', '=', hash).executeTakeFirst())
      ?.id;
    keyIds.set(hash, id);
  }
  const principal = id && (await holderOf(services, id));
  if (principal) return principal;
  const other = OTHER_SECRETS.find(([shape]) => shape.test(token))?.[1];
  if (other) throw new ApiError('unauthorized', `This is ${other}; use an API key (tdb_sk_…) or a login token.`);
  throw new ApiError('unauthorized', 'This API key is unknown, revoked or expired; use a current one.');
}

async function identifyApp(services: Services, token: string): Promise<Principal> {
  const found = await findAppToken(services.catalog, token);
  const principal = found && found.expires_at > new Date() ? await holderOf(services, found.key_id) : undefined;
  if (!found || !principal?.key) {
    throw new ApiError(
      'unauthorized',
      'This access token is unknown, revoked or expired; refresh it, or connect again.',
    );
  }
  // A refresh may have asked for less than the connection has.
  const role = weakerRole(principal.key.role, roleOfAppScopes(found.scopes));
  return { ...principal, key: { ...principal.key, role } };
}

async function holderOf(services: Services, keyId: string): Promise<Principal | undefined> {
  const key = await cachedKey(services, keyId);
  const person = key?.created_by && isActive(key) && (await cachedPerson(services, key.created_by));
  return person ? principalOfKey(person, key) : undefined;
}

async function identifyLogin(services: Services, token: string): Promise<Principal> {
  const [{ logins }, hash] = [knownTokens(services), hashToken(token)];
  let login = logins.get(hash);
  if (!login) {
    login = await verifyLogin(services, token);
    logins.set(hash, login);
  }
  const session = login && (await cachedSession(services, login.sessionId));
  const person =
    session && session.expires_at.getTime() > Date.now() && (await cachedPerson(services, session.user_id));
  if (!person) throw new ApiError('unauthorized', 'This login token is invalid, expired or logged out; log in again.');
  return { person, login };
}
