/** Trades a code or a refresh token for new tokens. */
import OAuth2Server from '@node-oauth/oauth2-server';
import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { AppScope, OAuthToken } from '../../shared/catalog/tables/apps.js';
import { ApiError, rateLimited } from '../../shared/errors.js';
import { hashToken } from '../../shared/secrets/tokens.js';
import { findAppToken } from '../auth/app-tokens.js';
import { isActive, loadKey } from '../auth/principal.js';
import { originOf } from '../http/origin.js';
import type { OpenRequest } from '../http/route.js';
import { GRANT_TYPES, noteClientUse, requireClient } from './clients.js';
import { disconnect } from './connections.js';
import { refusal } from './failures.js';
import {
  asLibraryClient,
  type Model,
  newToken,
  requireOwnResource,
  serverWith,
  unwrap,
  withoutNeedlessScope,
} from './library.js';

const MAX_ACCESS_TOKENS = 1000;
const OPTIONS: OAuth2Server.TokenOptions = {
  accessTokenLifetime: 3600,
  refreshTokenLifetime: 30 * 24 * 3600,
  requireClientAuthentication: { authorization_code: false, refresh_token: false },
};

type Form = Record<string, string>;

/** Resolves to the body of the reply. */
export async function grantTokens(request: OpenRequest, form: Form): Promise<object> {
  const { services, http } = request;
  if (form.grant_type && !GRANT_TYPES.includes(form.grant_type)) {
    throw refusal('unsupported_grant_type', 'The grant_type must be authorization_code or refresh_token.');
  }
  requireOwnResource(originOf(request), form.resource);
  const body = withoutNeedlessScope(form);
  const asked = new OAuth2Server.Request({ method: 'POST', headers: http.req.header(), query: {}, body });
  const response = new OAuth2Server.Response();
  const refused = await services.catalog.transaction().execute(async (transaction) => {
    try {
      await serverWith(modelOn(transaction, form, http.get('requestId'))).token(asked, response, OPTIONS);
      return undefined;
    } catch (thrown) {
      const error = unwrap(thrown);
      // A refusal commits, so that a spent code stays spent. After any other failure the app can try again.
      if (error instanceof ApiError && error.code === 'bad_request') return error;
      throw error;
    }
  });
  await services.changes.caughtUp();
  if (refused) throw refused;
  return { ...response.body, expires_in: OPTIONS.accessTokenLifetime };
}

/** The library hands its `user` from a look-up on to `saveToken`; here that is the token being spent. */
function modelOn(transaction: Catalog, form: Form, requestId: string): Model {
  const find = async (kind: OAuthToken['kind'], token: string): Promise<OAuthToken | undefined> => {
    const found = await findAppToken(transaction, token);
    const key = found?.kind === kind ? await loadKey(transaction, found.key_id) : undefined;
    return key && isActive(key) ? found : undefined;
  };
  const described = (user: OAuthToken): Pick<OAuth2Server.Token, 'user' | 'scope' | 'client'> => ({
    user,
    scope: user.scopes,
    client: { id: user.client_id, grants: [] },
  });
  return {
    getClient: async (id) => asLibraryClient(await requireClient(transaction, id)),
    generateAccessToken: newToken('access'),
    generateRefreshToken: newToken('refresh'),
    async getAuthorizationCode(authorizationCode) {
      const code = await find('code', authorizationCode);
      if (code?.redirect_uri && code.redirect_uri !== form.redirect_uri) {
        throw refusal('invalid_grant', 'The redirect_uri must be the one with which the code was asked for.');
      }
      return (
        code && {
          ...described(code),
          authorizationCode,
          expiresAt: code.expires_at,
          redirectUri: code.redirect_uri ?? '',
          codeChallenge: code.code_challenge ?? undefined,
          codeChallengeMethod: 'S256',
        }
      );
    },
    async getRefreshToken(refreshToken) {
      const token = await find('refresh', refreshToken);
      if (!token)
        throw refusal('invalid_grant', 'This refresh token is unknown, or its connection has ended; connect again.');
      return { ...described(token), refreshToken, refreshTokenExpiresAt: token.expires_at };
    },
    revokeAuthorizationCode: ({ user }) => spend(transaction, user as OAuthToken, requestId),
    revokeToken: ({ user }) => spend(transaction, user as OAuthToken, requestId),
    async saveToken(token, client, user) {
      await save(transaction, user as OAuthToken, token);
      return { ...(token as OAuth2Server.Token), client, user };
    },
  };
}

/** One of two who use the same token has stolen it, and there is no telling which. */
async function spend(transaction: Catalog, { hash, kind, key_id }: OAuthToken, requestId: string): Promise<true> {
  const unused = transaction.updateTable('oauth_tokens').where('hash', '=', hash).where('used_at', 'is', null);
  if (await unused.set({ used_at: sql`now()` }).returning('hash').executeTakeFirst()) return true;
  const what = kind === 'code' ? 'code' : 'refresh token';
  await disconnect(transaction, { requestId }, key_id, `its ${what} was used twice`);
  throw refusal('invalid_grant', `This ${what} was used before, so the connection has ended; connect again.`);
}

async function save(transaction: Catalog, spent: OAuthToken, token: Partial<OAuth2Server.Token>): Promise<void> {
  const { key_id, client_id } = spent;
  const {
    accessToken,
    accessTokenExpiresAt,
    refreshToken,
    refreshTokenExpiresAt: expires_at,
    scope,
  } = token as Required<OAuth2Server.Token>;
  const crowding = await transaction
    .selectFrom('oauth_tokens')
    .select('expires_at')
    .where((eb) => eb.and({ key_id, kind: 'access' }))
    .orderBy('expires_at', 'desc')
    .offset(MAX_ACCESS_TOKENS - 1)
    .limit(1)
    .executeTakeFirst();
  const waitMs = crowding ? crowding.expires_at.getTime() - Date.now() : 0;
  if (waitMs > 0) throw rateLimited(`This connection has had ${MAX_ACCESS_TOKENS} access tokens in an hour`, waitMs);
  await noteClientUse(transaction, client_id);
  await transaction.updateTable('api_keys').set({ expires_at }).where('id', '=', key_id).execute();
  const common = { key_id, client_id };
  await transaction
    .insertInto('oauth_tokens')
    .values([
      {
        ...common,
        kind: 'access',
        hash: hashToken(accessToken),
        scopes: scope as AppScope[],
        expires_at: accessTokenExpiresAt,
      },
      { ...common, kind: 'refresh', hash: hashToken(refreshToken), scopes: spent.scopes, expires_at },
    ])
    .execute();
}
