/** Checks an app's request for a code. Nothing is stored here: a code works only once consent has stored it. */
import OAuth2Server from '@node-oauth/oauth2-server';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { APP_SCOPES, type AppScope, type OAuthClient } from '../../shared/catalog/tables/apps.js';
import { ApiError } from '../../shared/errors.js';
import { requireClient } from './clients.js';
import { refusal } from './failures.js';
import { asLibraryClient, newToken, requireOwnResource, serverWith, unwrap, withoutNeedlessScope } from './library.js';
import { isRegistered } from './redirect-uris.js';

const CODE_SECONDS = 600;

type Parameters = Record<string, string | undefined>;

/** An app, and the one of its addresses that its request names. Only there may an answer go. */
export interface Asker {
  client: OAuthClient;
  redirectUri: string;
  state: string | undefined;
}

export interface Offer {
  code: string;
  scopes: AppScope[];
  expires_at: Date;
}

export async function findAsker(catalog: Catalog, { client_id = '', redirect_uri, state }: Parameters): Promise<Asker> {
  const client = await requireClient(catalog, client_id);
  const [first, another] = client.redirect_uris;
  const redirectUri = redirect_uri || (another ? undefined : first);
  if (redirectUri && isRegistered(redirectUri, client.redirect_uris)) return { client, redirectUri, state };
  throw refusal('invalid_request', 'The redirect_uri must be exactly one that this app has registered.');
}

export async function makeOffer({ client, redirectUri }: Asker, parameters: Parameters, origin: URL): Promise<Offer> {
  const server = serverWith({
    getClient: async () => ({ ...asLibraryClient(client), redirectUris: [redirectUri] }),
    validateScope: async (_user, _client, asked) => scopesFor(asked),
    generateAuthorizationCode: newToken('code'),
    saveAuthorizationCode: async (code, client, user) => ({ ...code, client, user }),
  });
  const query = withoutNeedlessScope(parameters);
  const request = new OAuth2Server.Request({ method: 'GET', headers: {}, query });
  const options = {
    allowEmptyState: true,
    authorizationCodeLifetime: CODE_SECONDS,
    authenticateHandler: { handle: () => ({}) },
  };
  const code = await server.authorize(request, new OAuth2Server.Response(), options).catch((error: unknown) => {
    throw unwrap(error);
  });
  if (query.code_challenge_method !== 'S256' || !/^[\w-]{43}$/.test(code.codeChallenge ?? '')) {
    throw refusal('invalid_request', 'PKCE is required: send a code_challenge, with the code_challenge_method S256.');
  }
  requireOwnResource(origin, query.resource);
  return { code: code.authorizationCode, scopes: code.scope as AppScope[], expires_at: code.expiresAt };
}

/** Writing includes reading. */
function scopesFor(asked: string[] = []): AppScope[] {
  if (asked.some((scope) => !APP_SCOPES.includes(scope as AppScope))) {
    throw refusal('invalid_scope', `The scopes are ${APP_SCOPES.join(' and ')}.`);
  }
  return asked.includes('project:write') ? [...APP_SCOPES] : ['project:read'];
}

/** Where the browser takes an answer. The library's own address loses an error if the registered one has a query. */
export function answerUrl({ redirectUri, state }: Asker, answer: { code: string } | ApiError): string {
  const fields =
    answer instanceof ApiError ? { error: String(answer.fields.reason), error_description: answer.message } : answer;
  return `${redirectUri}${redirectUri.includes('?') ? '&' : '?'}${new URLSearchParams({ ...fields, ...(state && { state }) })}`;
}
