import { sql } from 'kysely';
import { findAppToken } from '../auth/app-tokens.js';
import { readBodyText } from '../http/input.js';
import { type Http, openRoute } from '../http/route.js';
import type { Sweep } from '../jobs/job.js';
import { disconnect } from './connections.js';
import { failsAsOAuth, refusal } from './failures.js';

const MAX_FORM_BYTES = 16 * 1024;

export const token = openRoute('public', {
  method: 'post',
  path: '/oauth/token',
  summary: 'Trade a code or a refresh token for tokens (RFC 6749). It takes a form',
  onError: failsAsOAuth(),
  async handle(request) {
    const form = await readForm(request.http);
    const { grantTokens } = await import('./grants.js');
    return request.http.json(await grantTokens(request, form));
  },
});

export const revoke = openRoute('public', {
  method: 'post',
  path: '/oauth/revoke',
  summary: 'End an access token, or with a refresh token the whole connection (RFC 7009). It takes a form',
  onError: failsAsOAuth(),
  async handle({ services: { catalog, changes }, http }) {
    const form = await readForm(http);
    if (!form.token) throw refusal('invalid_request', 'Send the token to revoke, as token.');
    const found = await findAppToken(catalog, form.token);
    if (found && form.client_id && form.client_id !== found.client_id) {
      throw refusal('invalid_grant', 'This token was issued to another client.');
    }
    if (found?.kind === 'access') await catalog.deleteFrom('oauth_tokens').where('hash', '=', found.hash).execute();
    else if (found) {
      const app = { actor: `key:${found.key_id}`, requestId: http.get('requestId') };
      await catalog
        .transaction()
        .execute((transaction) => disconnect(transaction, app, found.key_id, 'the app gave it up'));
      await changes.applied();
    }
    return http.json({});
  },
});

/** A field without a value counts as left out. */
async function readForm(http: Http): Promise<Record<string, string>> {
  if (!/^application\/x-www-form-urlencoded\b/i.test(http.req.header('content-type') ?? '')) {
    throw refusal('invalid_request', 'Send the fields as a form, of type application/x-www-form-urlencoded.');
  }
  const fields = new URLSearchParams(await readBodyText(http, MAX_FORM_BYTES));
  return Object.fromEntries([...fields].filter(([, value]) => value));
}

export const forgetExpired: Sweep = {
  name: 'oauth.forget-expired',
  everyMs: 60_000,
  async run({ catalog }): Promise<void> {
    for (const table of ['oauth_tokens', 'oauth_clients'] as const) {
      await catalog.deleteFrom(table).where('expires_at', '<', sql<Date>`now()`).execute();
    }
  },
};
