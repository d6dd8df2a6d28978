import type { CorsPolicy } from '../../shared/catalog/tables/queries.js';
import { catalogCache } from '../auth/catalog-cache.js';
import type { Http } from '../http/route.js';
import { nodeState, type Services } from '../services.js';
import { DataApiError } from './failures.js';
import { matchesOrigin } from './origins.js';

const MAX_ASKED_HEADERS = 100;

const cachedPolicy = catalogCache('cors', async (catalog, projectId) => {
  const policies = catalog.selectFrom('cors_policies').select('policy');
  return (await policies.where('project_id', '=', projectId).executeTakeFirst())?.policy ?? null;
});

const everyPolicy = nodeState(({ changes }) => {
  const cache: { policies?: Promise<CorsPolicy[]> } = {};
  changes.on('change', (topic) => (topic === 'cors' || topic === 'project') && delete cache.policies);
  changes.on('resync', () => delete cache.policies);
  return cache;
});

/** The policies of all projects that list an origin, newest first. */
async function policiesListing(services: Services, origin: string): Promise<CorsPolicy[]> {
  const cache = everyPolicy(services);
  cache.policies ??= services.catalog
    .selectFrom('cors_policies')
    .innerJoin('projects', 'projects.id', 'cors_policies.project_id')
    .select('policy')
    .where('projects.status', 'not in', ['deleting', 'deleted'])
    .orderBy('cors_policies.created_at', 'desc')
    .execute()
    .then((rows) => rows.map(({ policy }) => policy));
  const policies = await cache.policies.catch((error: unknown) => {
    delete cache.policies;
    throw error;
  });
  return policies.filter((policy) => lists(policy, origin));
}

function lists(policy: CorsPolicy, origin: string): boolean {
  return policy.allowed_origins.some((pattern) => matchesOrigin(pattern, origin));
}

/** Gives what any of the policies gives, so that one project's policy cannot break another's pages. */
function allow(http: Http, origin: string, policies: CorsPolicy[], headers: Record<string, string[]>): void {
  const { outgoing } = http.env;
  outgoing.setHeader('Access-Control-Allow-Origin', origin);
  if (policies.some((policy) => policy.allow_credentials))
    outgoing.setHeader('Access-Control-Allow-Credentials', 'true');
  for (const [name, values] of Object.entries(headers)) {
    if (values.length > 0) outgoing.setHeader(`Access-Control-${name}`, [...new Set(values)].join(', '));
  }
}

/** Lets a page read the reply, or refuses the call if the token's project does not list the page's origin. */
export async function admitOrigin(services: Services, http: Http, projectId: string): Promise<void> {
  const { origin } = http.env.incoming.headers;
  if (origin === undefined) return;
  const policy = await cachedPolicy(services, projectId);
  if (!policy || !lists(policy, origin)) {
    const message = "The token's project does not allow this origin; add it with PUT /projects/{id}/data-api/cors.";
    throw new DataApiError('forbidden', message);
  }
  allow(http, origin, [policy], { 'Expose-Headers': policy.exposed_headers });
}

/** For a refusal that comes before the project is known: a page must be able to see that its token has expired. */
export async function showRefusalToOrigin(services: Services, http: Http): Promise<void> {
  const origin = http.req.header('origin');
  const policies = origin === undefined ? [] : await policiesListing(services, origin).catch(() => []);
  if (origin && policies.length > 0)
    allow(http, origin, policies, { 'Expose-Headers': ['Retry-After', 'X-Request-Id'] });
}

export async function preflight(services: Services, http: Http): Promise<Response> {
  const origin = http.req.header('origin') ?? '';
  const policies = origin ? await policiesListing(services, origin) : [];
  http.env.outgoing.setHeader('Vary', 'Origin');
  const [newest] = policies;
  if (!newest) {
    throw new DataApiError('forbidden', 'No project allows this origin; add it with PUT /projects/{id}/data-api/cors.');
  }
  // Headers are echoed, not listed: the lists of many projects together could outgrow a reply's head.
  const asked = http.req
    .header('access-control-request-headers')
    ?.match(/[\w-]+/g)
    ?.slice(0, MAX_ASKED_HEADERS);
  const listed = new Set(policies.flatMap((policy) => policy.allowed_headers.map((name) => name.toLowerCase())));
  const headers = asked?.filter((name) => listed.has('*') || listed.has(name.toLowerCase())) ?? newest.allowed_headers;
  allow(http, origin, policies, {
    'Allow-Methods': policies.flatMap((policy) => policy.allowed_methods),
    'Allow-Headers': headers,
    'Max-Age': [String(newest.max_age)],
  });
  return new Response(null, { status: 204 });
}
