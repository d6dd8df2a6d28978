/** What both uses of the OAuth library share. Import it, and them, at first use. */
import OAuth2Server from '@node-oauth/oauth2-server';
import type { OAuthClient, OAuthToken } from '../../shared/catalog/tables/apps.js';
import { randomHex } from '../../shared/secrets/tokens.js';
import { TOKEN_PREFIXES } from '../auth/app-tokens.js';
import { isSameServer } from '../http/origin.js';
import { GRANT_TYPES } from './clients.js';
import { refusal } from './failures.js';

export type Model = Partial<OAuth2Server.AuthorizationCodeModel & OAuth2Server.RefreshTokenModel>;

/** Each endpoint gives only the part of the model that it uses. */
export function serverWith(model: Model): OAuth2Server {
  return new OAuth2Server({ model: model as OAuth2Server.AuthorizationCodeModel, requirePKCE: true });
}

export function asLibraryClient({ id, redirect_uris }: OAuthClient): OAuth2Server.Client {
  return { id, redirectUris: redirect_uris, grants: GRANT_TYPES };
}

export function newToken(kind: OAuthToken['kind']): () => Promise<string> {
  return async () => TOKEN_PREFIXES[kind] + randomHex(32);
}

/** Apps ask for `offline_access` by habit. Every connection has a refresh token anyway. */
export function withoutNeedlessScope({ scope, ...rest }: Record<string, string | undefined>): Record<string, string> {
  const needed = scope?.split(' ').filter((one) => one && one !== 'offline_access');
  return { ...rest, ...(needed?.length && { scope: needed.join(' ') }) } as Record<string, string>;
}

/** The library's own refusals become ours. What the model threw comes out as it went in. */
export function unwrap(error: unknown): unknown {
  if (error instanceof OAuth2Server.ServerError) return (error as { inner?: unknown }).inner ?? error;
  return error instanceof OAuth2Server.OAuthError ? refusal(error.name, `${error.message}.`) : error;
}

/** Another server may name this one as its issuer, and would then be handed a token that works here (RFC 8707). */
export function requireOwnResource(origin: URL, resource: string | undefined): void {
  if (!resource) return;
  const url = URL.parse(resource);
  if (url && isSameServer(url, origin) && /^(\/v1)?(\/mcp)?\/?$/.test(url.pathname + url.search + url.hash)) return;
  throw refusal('invalid_target', `This server issues tokens only for itself; the resource must be ${origin}mcp.`);
}
