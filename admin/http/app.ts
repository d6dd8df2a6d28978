import { RESPONSE_ALREADY_SENT } from '@hono/node-server/utils/response';
import { Hono } from 'hono';
import { ApiError } from '../../shared/errors.js';
import type { Services } from '../services.js';
import type { Subject } from '../subject.js';
import { limitAddress } from './address-limit.js';
import { admit } from './authenticate.js';
import { failure, success, toApiError, unavailable } from './envelope.js';
import { idempotently } from './idempotency.js';
import { MAX_BODY_BYTES, parseBody, readBodyText, validate } from './input.js';
import { beginRequest } from './observe.js';
import type { ApiRoute, Http, HttpEnv } from './route.js';
import { withSystemRoutes } from './system-routes.js';

const SLOW_BODY_MS = 1_000;

export function createApp(services: Services, subjects: Subject[]): Hono<HttpEnv> {
  const app = new Hono<HttpEnv>({ strict: false });
  const routes = withSystemRoutes(subjects).flatMap((subject) => subject.routes ?? []);
  for (const route of routes) {
    const path = route.path.replace(/\{(\w+)\}/g, ':$1');
    app.on(route.method, [path, `/v1${path}`], (http) =>
      respond(services, http, route, () => serve(services, route, http)),
    );
  }
  app.notFound((http) => respond(services, http, undefined, () => refuseUnrouted(app, http)));
  return app;
}

/** What every request goes through, routed or not. */
async function respond(
  services: Services,
  http: Http,
  route: ApiRoute | undefined,
  work: () => Promise<Response>,
): Promise<Response> {
  beginRequest(services, http, route?.path ?? 'unmatched');
  try {
    await limitAddress(services, http.get('address'));
    return await work();
  } catch (error) {
    return route?.onError ? route.onError(error, http, services) : failure(http, toApiError(error, http, services.log));
  }
}

async function serve(services: Services, route: ApiRoute, http: Http): Promise<Response> {
  // Without the feed, cached credentials could be stale.
  if (route.access.kind === 'caller' && !services.changes.connected) throw unavailable();
  let admitted = await admit(services, http, route);
  const admittedAt = performance.now();
  const bodySchema = route.readsOwnBody ? undefined : route.body;
  const bodyText = bodySchema ? await readBodyText(http, route.maxBodyBytes ?? MAX_BODY_BYTES) : '';
  // A body that is held back must not carry old rights past their revocation.
  if (performance.now() - admittedAt > SLOW_BODY_MS) admitted = await admit(services, http, route);
  const query = route.query && validate(route.query, http.req.query());
  const body = bodySchema && parseBody(bodySchema, bodyText, { checkSpelling: route.method !== 'patch' });
  const request = { services, http, params: http.req.param(), query, body, bodyText, ...admitted };
  const handle = async (): Promise<Response> => {
    const reply = await route.handle(request as never);
    // The server replaces the global class after that constant is made.
    if (reply === RESPONSE_ALREADY_SENT) return RESPONSE_ALREADY_SENT;
    return reply instanceof Response ? reply : success(http, route.status, reply);
  };
  if (!changesCatalog(route)) return handle();
  const response = await (route.method === 'post' ? idempotently(request, handle) : handle());
  // The caller's next request, wire login or statement must meet the change on this node.
  await services.changes.applied();
  return response;
}

export function changesCatalog({ method, access, status }: ApiRoute): boolean {
  if (method === 'get' || method === 'options') return false;
  return status === 201 || access.kind === 'operator' || (access.kind === 'caller' && access.role === 'admin');
}

function refuseUnrouted(app: Hono<HttpEnv>, http: Http): never {
  const { method, path } = http.req;
  const allowed = ['GET', 'POST', 'PUT', 'PATCH', 'DELETE', 'OPTIONS']
    .filter((other) => app.router.match(other, path)[0].length > 0)
    .flatMap((other) => (other === 'GET' ? ['GET', 'HEAD'] : other))
    .join(', ');
  const shown = path.slice(0, 200);
  if (!allowed) throw new ApiError('not_found', `There is no route ${method} ${shown}; /docs lists them all.`);
  throw new ApiError('method_not_allowed', `${shown} does not take ${method}; use ${allowed}.`, {}, { Allow: allowed });
}
