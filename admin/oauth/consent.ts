/** From an app's request, by the dashboard's consent page, to a code. */
import { z } from 'zod';
import { APP_SCOPES } from '../../shared/catalog/tables/apps.js';
import { ApiError } from '../../shared/errors.js';
import { hashToken } from '../../shared/secrets/tokens.js';
import { requireLogin } from '../auth/ranks.js';
import { invalidInput } from '../http/input.js';
import { originOf } from '../http/origin.js';
import { openRoute, route } from '../http/route.js';
import { selectProject } from '../http/select-project.js';
import { noteClientUse } from './clients.js';
import { connect } from './connections.js';
import { failsAsOAuth, refusal } from './failures.js';

const parameter = z.string().max(2000).optional();
const parameters = z.object({
  response_type: parameter.describe('code'),
  client_id: parameter,
  redirect_uri: parameter,
  scope: parameter.describe('project:read, the default, or also project:write'),
  state: parameter,
  code_challenge: parameter,
  code_challenge_method: parameter.describe('S256'),
  resource: parameter.describe("This server's URL, or that of its /mcp"),
});

export const authorize = openRoute('public', {
  method: 'get',
  path: '/oauth/authorize',
  summary: "Where an app sends a person (RFC 6749). It leads to the dashboard's consent page",
  query: parameters,
  onError: failsAsOAuth(),
  async handle(request) {
    const { services, http, query } = request;
    const { answerUrl, findAsker, makeOffer } = await import('./authorization.js');
    const asker = await findAsker(services.catalog, query);
    try {
      await makeOffer(asker, query, originOf(request));
    } catch (error) {
      if (error instanceof ApiError) return http.redirect(answerUrl(asker, error));
      throw error;
    }
    return http.redirect(`${originOf(request)}#/authorize?${new URLSearchParams(query as Record<string, string>)}`);
  },
});

export const readConsent = openRoute('public', {
  method: 'get',
  path: '/oauth/consent',
  summary: 'What an app asks for, as the consent page shows it',
  query: parameters,
  reply: z.object({ client_name: z.string(), redirect_uri: z.string(), scopes: z.array(z.enum(APP_SCOPES)) }),
  async handle(request) {
    const { findAsker, makeOffer } = await import('./authorization.js');
    const asker = await findAsker(request.services.catalog, request.query);
    const { scopes } = await makeOffer(asker, request.query, originOf(request));
    return { client_name: asker.client.name, redirect_uri: asker.redirectUri, scopes };
  },
});

export const giveConsent = route({
  method: 'post',
  path: '/oauth/consent',
  summary: "Approve or refuse an app's request, as a logged-in user",
  role: 'read',
  spansProjects: true,
  body: parameters.extend({ project_id: z.string().trim().max(200).optional(), approve: z.boolean() }),
  reply: z.object({ redirect_to: z.string() }),
  async handle(request) {
    const { services, principal } = request;
    const { project_id, approve, ...asked } = request.body;
    requireLogin(principal);
    const { answerUrl, findAsker, makeOffer } = await import('./authorization.js');
    const asker = await findAsker(services.catalog, asked);
    if (!approve) return { redirect_to: answerUrl(asker, refusal('access_denied', 'The user refused.')) };
    const { code, scopes, expires_at } = await makeOffer(asker, asked, originOf(request));
    if (!project_id) throw invalidInput({ path: ['project_id'], message: 'is required to approve' });
    const project = await selectProject(services, principal, { path: project_id });
    const { client } = asker;
    await services.catalog.transaction().execute(async (transaction) => {
      await noteClientUse(transaction, client.id);
      const key = await connect(transaction, request, project, { name: client.name, scopes, expires_at });
      const { redirect_uri, code_challenge } = asked;
      await transaction
        .insertInto('oauth_tokens')
        .values({
          hash: hashToken(code),
          kind: 'code',
          key_id: key.id,
          client_id: client.id,
          scopes,
          redirect_uri,
          code_challenge,
          expires_at,
        })
        .execute();
    });
    return { redirect_to: answerUrl(asker, { code }) };
  },
});
