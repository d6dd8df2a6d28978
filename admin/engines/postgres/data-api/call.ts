import type { z } from 'zod';
import { type Need, type Role, roleCovers } from '../../../../shared/access.js';
import { POSTGRES } from '../../../../shared/engines/postgres/descriptor.js';
import { needOf } from '../../../../shared/engines/postgres/sql/scan.js';
import { Refusal } from '../../../../shared/errors.js';
import { countRequest } from '../../../auth/plans.js';
import {
  authenticate,
  type Bearer,
  type Destination,
  destinationOf,
  outOfReach,
  requireStillActive,
} from '../../../data-api/access.js';
import { admitOrigin, preflight, showRefusalToOrigin } from '../../../data-api/cors.js';
import { DataApiError, failureReply } from '../../../data-api/failures.js';
import type { QueryCaller } from '../../../engine/queries.js';
import { engineOf } from '../../../engine.js';
import { unavailable } from '../../../http/envelope.js';
import { MAX_BODY_BYTES, parseBody, readBodyText } from '../../../http/input.js';
import { type ApiRoute, type Http, openRoute } from '../../../http/route.js';
import type { Services } from '../../../services.js';
import type { Statement } from '../queries/statement.js';
import { toDataApiError } from './failures.js';
import { requireParameters } from './literals.js';
import { type CallRecord, callTrail, countCall } from './usage.js';

/** An admitted call of `/v1/query` or `/v1/export`. */
export interface Call extends Bearer, QueryCaller {
  http: Http;
  destination: Destination;
  elapsedMs(): number;
  /** What the audit trail will say. The route adds to it. */
  record: CallRecord;
}

interface CallSpec<Body> {
  name: CallRecord['route'];
  summary: string;
  body: z.ZodType<Body>;
  reply?: z.ZodType;
  /** The role that the SQL runs under. Throws if the token lacks the route's scope. */
  roleOf(bearer: Bearer): Role;
  run(call: Call, body: Body, bodyText: string): Promise<Response>;
}

const ROLE_NEEDED: Record<Need, Role> = { read: 'read', write: 'write', temp: 'write', ddl: 'admin', server: 'admin' };

/** A route for Data API tokens, and its preflight. */
export function callRoutes<Body>(spec: CallSpec<Body>): ApiRoute[] {
  const shared = { path: `/${spec.name}`, summary: spec.summary, onError: refuseStranger };
  return [
    {
      ...openRoute('public', {
        ...shared,
        method: 'post',
        handle: ({ services, http }) => serve(services, http, spec),
      }),
      body: spec.body,
      readsOwnBody: true,
      reply: spec.reply,
    },
    openRoute('public', { ...shared, method: 'options', handle: ({ services, http }) => preflight(services, http) }),
  ];
}

/** A failure from before the token was known to be good. */
async function refuseStranger(error: unknown, http: Http, services: Services): Promise<Response> {
  http.env.outgoing.setHeader('Vary', 'Origin');
  await showRefusalToOrigin(services, http);
  return failureReply(toDataApiError(error, http, services), http);
}

async function serve<Body>(services: Services, http: Http, spec: CallSpec<Body>): Promise<Response> {
  // Without the feed, a revocation could go unheard.
  if (!services.changes.connected) throw unavailable();
  const bearer = await authenticate(services, http);
  http.env.outgoing.setHeader('Vary', 'Origin');
  try {
    await admitOrigin(services, http, bearer.project.id);
    await countCall(services, http, bearer);
    await countRequest(services, bearer.project);
    const destination = destinationOf(http, bearer, spec.roleOf(bearer));
    await requirePostgres(services, http, destination);
    const bodyText = await readBodyText(http, MAX_BODY_BYTES);
    // A body that is held back must not carry a token past its revocation.
    await requireStillActive(services, bearer);
    const body = parseBody(spec.body, bodyText);
    const startedAt = performance.now();
    const elapsedMs = (): number => Math.round((performance.now() - startedAt) * 100) / 100;
    const record = { route: spec.name, database: destination.database, statements: [], duration_ms: 0 };
    const { token, project, limits } = bearer;
    const call: Call = {
      token,
      project,
      limits,
      services,
      http,
      response: http.env.outgoing,
      destination,
      elapsedMs,
      record,
    };
    return await recorded(call, spec.run(call, body, bodyText));
  } catch (error) {
    const failure = toDataApiError(error, http, services);
    if (failure.code === 'forbidden') failure.fields.allowed_branches = bearer.token.branch_names;
    return failureReply(failure, http);
  }
}

async function requirePostgres({ gateway }: Services, http: Http, destination: Destination): Promise<void> {
  const engine = await gateway.engineOf(destination);
  if (engine === undefined || engine === POSTGRES.name) return;
  const { 'x-tenant': tenant, 'x-branch': branch = 'main' } = http.env.incoming.headers;
  const route = tenant ? `/tenants/${tenant}/query` : `/projects/${destination.projectId}/branches/${branch}/query`;
  const { database } = engineOf({ engine }).descriptor;
  throw new DataApiError(
    'bad_request',
    `The Data API serves PostgreSQL only, and this is ${database}; use POST ${route} with an API key.`,
    { reason: 'other_engine' },
  );
}

async function recorded(call: Call, running: Promise<Response>): Promise<Response> {
  try {
    return await running;
  } catch (error) {
    throw noteFailure(call, error);
  } finally {
    call.record.duration_ms = call.elapsedMs();
    callTrail(call.services).record(call.http, call, call.record);
  }
}

/** The failure as the caller may see it. */
export function noteFailure(call: Call, error: unknown): DataApiError {
  const unreachable = error instanceof Refusal && error.reason === 'bad-password';
  const failure = unreachable ? outOfReach(call.destination.kind) : toDataApiError(error, call.http, call.services);
  if (failure.code === 'query_timeout') failure.fields.duration_ms = call.elapsedMs();
  call.record.error = failure.code;
  return failure;
}

/** Holds a statement against the token's scopes and the rule that values are parameters. */
export async function checkStatement({ token, destination }: Call, { text, facts }: Statement): Promise<void> {
  const need = needOf(facts);
  const needed = ROLE_NEEDED[need];
  if (!roleCovers(destination.grant.role, needed)) {
    const message = `This statement needs a token with the scope query:${needed}.`;
    throw new DataApiError('forbidden', message);
  }
  if (facts.statements.length !== 1) {
    throw new DataApiError('bad_request', 'A query must hold exactly one statement; send several as "queries".');
  }
  if (!token.allow_literals && (need === 'read' || need === 'write')) await requireParameters(text);
}
