/** Open registration (RFC 7591). Apps run on people's machines and keep no secret, so every client is public. */
import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { APP_SCOPES, type OAuthClient } from '../../shared/catalog/tables/apps.js';
import { rateLimited } from '../../shared/errors.js';
import { networkOf } from '../http/client-address.js';
import { isUuid, label } from '../http/fields.js';
import { openRoute } from '../http/route.js';
import { failsAsOAuth, refusal } from './failures.js';
import { isFitRedirectUri, REDIRECT_URI_RULE } from './redirect-uris.js';

export const GRANT_TYPES = ['authorization_code', 'refresh_token'];
const UNUSED_PER_HOUR = 60;
const MAX_UNUSED = 100_000;
const HOUR_MS = 3_600_000;
/** They would let a name turn the sentence around it backwards. */
const DIRECTION_MARKS = /\p{Bidi_Control}/gu;

const includes = (needed: string): z.ZodType =>
  z
    .array(z.string())
    .refine((all) => all.includes(needed), `must include ${needed}`)
    .nullish();

export const register = openRoute('public', {
  method: 'post',
  path: '/oauth/register',
  summary: 'Register an app (RFC 7591). Unless somebody connects it, the registration ends after a day',
  status: 201,
  maxBodyBytes: 16 * 1024,
  body: z.looseObject({
    client_name: label.nullish(),
    redirect_uris: z.array(z.string().max(2000)).max(10).default([]),
    grant_types: includes('authorization_code'),
    response_types: includes('code'),
  }),
  onError: failsAsOAuth('invalid_client_metadata'),
  async handle({ services, http, body: { client_name, redirect_uris } }) {
    if (redirect_uris.length === 0 || !redirect_uris.every(isFitRedirectUri)) {
      throw refusal('invalid_redirect_uri', `Give 1 to 10 redirect_uris, each ${REDIRECT_URI_RULE}.`);
    }
    const name = client_name?.replace(DIRECTION_MARKS, '').trim() || 'Unnamed app';
    const unused_from = networkOf(http.get('address'));
    const client = await services.catalog.transaction().execute(async (transaction) => {
      await requireRoom(transaction, unused_from);
      return transaction
        .insertInto('oauth_clients')
        .values({ name, redirect_uris, unused_from, expires_at: sql`now() + interval '1 day'` })
        .returningAll()
        .executeTakeFirstOrThrow();
    });
    const registration = {
      client_id: client.id,
      client_id_issued_at: Math.floor(client.created_at.getTime() / 1000),
      client_name: name,
      redirect_uris,
      grant_types: GRANT_TYPES,
      response_types: ['code'],
      token_endpoint_auth_method: 'none',
      scope: APP_SCOPES.join(' '),
    };
    return http.json(registration, 201);
  },
});

/** Only unused registrations count, since a hosted assistant registers for all its users from a few addresses. */
async function requireRoom(transaction: Catalog, network: string): Promise<void> {
  await sql`SELECT pg_advisory_xact_lock(hashtext('oauth registration'), hashtext(${network}))`.execute(transaction);
  const unused = transaction.selectFrom('oauth_clients').select('created_at').limit(1);
  const earliest = await unused
    .where('unused_from', '=', network)
    .orderBy('created_at', 'desc')
    .offset(UNUSED_PER_HOUR - 1)
    .executeTakeFirst();
  const waitMs = earliest ? earliest.created_at.getTime() + HOUR_MS - Date.now() : 0;
  if (waitMs > 0) {
    throw rateLimited(`This address has registered ${UNUSED_PER_HOUR} apps in an hour that nobody connected`, waitMs);
  }
  if (
    await unused
      .where('unused_from', 'is not', null)
      .offset(MAX_UNUSED - 1)
      .executeTakeFirst()
  ) {
    throw rateLimited('Too many registered apps are waiting to be connected', HOUR_MS);
  }
}

export async function requireClient(catalog: Catalog, id: string): Promise<OAuthClient> {
  const clients = catalog.selectFrom('oauth_clients').selectAll().where('expires_at', '>', sql<Date>`now()`);
  const client = isUuid(id) && (await clients.where('id', '=', id).executeTakeFirst());
  if (client) return client;
  throw refusal(
    'invalid_client',
    'This app is not registered, or no longer; remove the server from it and add it again.',
  );
}

/** A registration outlasts its last token, so that the app can ask for consent again. */
export async function noteClientUse(catalog: Catalog, id: string): Promise<void> {
  await catalog
    .updateTable('oauth_clients')
    .set({ unused_from: null, expires_at: sql`now() + interval '1 year'` })
    .where('id', '=', id)
    .execute();
}
