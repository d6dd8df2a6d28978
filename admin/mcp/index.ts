import { z } from 'zod';
import { APP_SCOPES } from '../../shared/catalog/tables/apps.js';
import { ApiError } from '../../shared/errors.js';
import { failure, toApiError } from '../http/envelope.js';
import { isLoopbackUrl, originOf } from '../http/origin.js';
import { type Http, type OpenRequest, route } from '../http/route.js';
import { RESOURCE_METADATA } from '../oauth/discovery.js';
import type { Services } from '../services.js';
import type { Subject } from '../subject.js';

/** Each tool checks its own route's role and scope. */
const COMMON = { path: '/mcp', role: 'read', reach: 'any', onError: pointToOAuth } as const;

/** The MCP server, whose tools are routes of these subjects. It keeps no session, so any node can answer. */
export function mcp(subjects: Subject[]): Subject {
  const routes = subjects.flatMap((subject) => subject.routes ?? []);
  const post = route({
    ...COMMON,
    method: 'post',
    summary: 'The Model Context Protocol, over Streamable HTTP',
    body: z.looseObject({}),
    async handle(request) {
      refuseOtherSites(request);
      return (await import('./server.js')).answer(request, routes);
    },
  });
  const get = route({
    ...COMMON,
    method: 'get',
    summary: 'Answers 405, since this MCP server sends nothing unasked',
    async handle() {
      throw new ApiError('method_not_allowed', 'This server opens no stream; use POST.', {}, { Allow: 'POST' });
    },
  });
  return { name: 'MCP', routes: [post, get] };
}

function pointToOAuth(error: unknown, http: Http, services: Services): Response {
  const refusal = toApiError(error, http, services.log);
  const reply = failure(http, refusal);
  if (reply.status !== 401) return reply;
  const metadata = originOf({ services, http }).origin + RESOURCE_METADATA;
  const invalid = refusal.code === 'unauthorized' ? 'error="invalid_token", ' : '';
  reply.headers.set(
    'WWW-Authenticate',
    `Bearer ${invalid}resource_metadata="${metadata}", scope="${APP_SCOPES.join(' ')}"`,
  );
  return reply;
}

function refuseOtherSites(request: OpenRequest): void {
  const origin = request.http.req.header('origin');
  const site = origin && URL.parse(origin);
  if (!origin || (site && (site.origin === originOf(request).origin || isLoopbackUrl(site)))) return;
  throw new ApiError('forbidden', "Another site's page cannot call this MCP server; call it from a program.");
}
