import { randomUUID } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Grant, Role } from '../../shared/access.js';
import { routeName } from '../../shared/catalog/names.js';
import type { Plan, Project } from '../../shared/catalog/tables/accounts.js';
import type { DataToken } from '../../shared/catalog/tables/queries.js';
import type { GatewayRequest } from '../../shared/gateway.js';
import { createSigner, type Signer } from '../../shared/secrets/signer.js';
import { hashToken } from '../../shared/secrets/tokens.js';
import { catalogCache } from '../auth/catalog-cache.js';
import { cachedPlan } from '../auth/plans.js';
import { bearerToken, hasCredential, refuseApp } from '../http/authenticate.js';
import type { Http } from '../http/route.js';
import { nodeState, type Services } from '../services.js';
import { DataApiError } from './failures.js';

const PREFIX = 'dtk_';
const FORMAT = 1;
const DEFAULT_BRANCH = 'main';
const NAME = /^[a-z][a-z0-9_-]{0,62}$/;

type Headers = Record<string, string | undefined>;
export type Limits = Pick<DataToken, 'requests_per_minute' | 'rows_per_query' | 'timeout_ms'>;

/** A caller with a valid token. */
export interface Bearer {
  token: DataToken;
  project: Project;
  limits: Limits;
}

export interface Destination extends GatewayRequest {
  kind: 'branch' | 'tenant';
}

const signerOf = ({ vault }: Services): Signer => createSigner(vault, 'data-api-tokens');
/** The id in each token whose signature has been checked, by the token's hash. */
const verifiedIds = nodeState(() => new LRUCache<string, string>({ max: 50_000 }));
const cachedToken = catalogCache('data-token', (catalog, id) =>
  catalog.selectFrom('data_tokens').selectAll().where('id', '=', id).executeTakeFirst(),
);
const cachedProject = catalogCache('project', (catalog, id) =>
  catalog.selectFrom('projects').selectAll().where('id', '=', id).executeTakeFirst(),
);

/** Anyone can read a token's claims, so they hold only its id. Its rights are in the catalog. */
export async function newToken(services: Services): Promise<{ id: string; token: string }> {
  const id = randomUUID();
  return { id, token: PREFIX + (await signerOf(services).sign({ v: FORMAT, jti: id })) };
}

export async function authenticate(services: Services, http: Http): Promise<Bearer> {
  const presented = hasCredential(http) ? bearerToken(http) : '';
  if (!presented.startsWith(PREFIX)) {
    await refuseApp(services, presented);
    const message = 'This route needs "Authorization: Bearer dtk_…"; mint one at POST /projects/{id}/data-api/tokens.';
    throw new DataApiError('unauthorized', message);
  }
  const hash = hashToken(presented);
  const id = verifiedIds(services).get(hash) ?? (await verify(services, presented, hash));
  const token = id ? await cachedToken(services, id) : undefined;
  const valid = token?.token_hash === hash && statusOf(token) === 'active';
  const project = valid ? await cachedProject(services, token.project_id) : undefined;
  if (!token || !project || project.deleted_at) throw invalidToken();
  return { token, project, limits: capLimits(token, await cachedPlan(services, project.plan)) };
}

export async function requireStillActive(services: Services, bearer: Bearer): Promise<void> {
  const token = await cachedToken(services, bearer.token.id);
  if (!token || statusOf(token) !== 'active') throw invalidToken();
}

function invalidToken(): DataApiError {
  return new DataApiError('unauthorized', 'This token is unknown, revoked or expired; use a current one.');
}

async function verify(services: Services, presented: string, hash: string): Promise<string | undefined> {
  const claims = await signerOf(services).verify(presented.slice(PREFIX.length));
  if (claims?.v !== FORMAT || typeof claims.jti !== 'string') return undefined;
  verifiedIds(services).set(hash, claims.jti);
  return claims.jti;
}

export function statusOf({ revoked_at, expires_at }: DataToken): 'active' | 'revoked' | 'expired' {
  if (revoked_at) return 'revoked';
  return expires_at && expires_at.getTime() <= Date.now() ? 'expired' : 'active';
}

export function capLimits(asked: Limits, plan: Plan | undefined): Limits {
  const cap = (value: number, most: number | null | undefined): number => Math.min(value, most ?? value);
  return {
    requests_per_minute: cap(asked.requests_per_minute, plan?.token_requests_per_minute),
    rows_per_query: cap(asked.rows_per_query, plan?.token_rows_per_query),
    timeout_ms: cap(asked.timeout_ms, plan?.token_timeout_ms),
  };
}

/** The role that a token's queries run under; undefined for one that may only export. */
export function queryRole({ scopes }: DataToken): Role | undefined {
  return (['admin', 'write', 'read'] as const).find((role) => scopes.includes(`query:${role}`));
}

/** The database that the headers name. The proxy decides by id whether the token reaches it. */
export function destinationOf(http: Http, { token, project }: Bearer, role: Role): Destination {
  const { 'x-branch': branch, 'x-tenant': tenant, 'x-blueprint': blueprint } = http.env.incoming.headers as Headers;
  if (Boolean(tenant) !== Boolean(blueprint) || (tenant && branch)) {
    throw new DataApiError('bad_request', 'Send either X-Branch, or X-Tenant together with X-Blueprint.');
  }
  const kind = tenant ? 'tenant' : 'branch';
  const names = tenant && blueprint ? [blueprint, tenant] : [branch || DEFAULT_BRANCH];
  const [first = '', second = ''] = names;
  // By name as well, so that a refusal tells nothing of a database that the token does not list.
  const listed = kind === 'tenant' ? isListed(token.tenant_names, second) : isListed(token.branch_names, first);
  if (!listed || !names.every((name) => NAME.test(name) && !name.includes('__'))) throw outOfReach(kind);
  const grant: Grant = {
    organizationId: project.organization_id,
    projectId: project.id,
    live: null,
    role,
    scope: { type: 'data-token', branchIds: token.branch_ids ?? '*', tenantIds: token.tenant_ids ?? '*' },
  };
  const database = kind === 'tenant' ? routeName.tenant(first, second) : routeName.branch(first);
  return { kind, projectId: project.id, database, grant };
}

function isListed(names: string[], name: string): boolean {
  return names[0] === '*' || names.includes(name);
}

export function outOfReach(kind: Destination['kind']): DataApiError {
  const headers = kind === 'tenant' ? 'X-Tenant and X-Blueprint' : 'X-Branch';
  const message = `This token does not reach that ${kind}, or it does not exist; check ${headers}.`;
  return new DataApiError('forbidden', message);
}
