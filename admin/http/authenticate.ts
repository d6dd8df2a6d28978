import type { Grant, Role, Scope } from '../../shared/access.js';
import { grantOfKey } from '../../shared/catalog/grants.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { sameSecret } from '../../shared/secrets/tokens.js';
import { TOKEN_PREFIXES } from '../auth/app-tokens.js';
import { noteKeyUse } from '../auth/last-used.js';
import { countRequest } from '../auth/plans.js';
import { type Principal, pinnedProjectId, ROLE_OF_RANK } from '../auth/principal.js';
import { rankInOrganization, rankInProject, requireKeyKind, requireRole } from '../auth/ranks.js';
import type { Services } from '../services.js';
import { identify } from './identify.js';
import type { AccountRequest, ApiRoute, Caller, CallerAccess, Http, Reach } from './route.js';
import { selectProject } from './select-project.js';
import { isOpenToApps } from './tools.js';

export type Admitted = Pick<AccountRequest, 'caller' | 'project' | 'principal'>;

export function hasCredential(http: Http): boolean {
  const { headers } = http.env.incoming;
  return Boolean(headers.authorization || headers['x-api-key']);
}

/** From `Authorization`, or else from `X-API-Key`, which also serves where a gateway in front takes the former. */
export function bearerToken(http: Http): string {
  const { authorization = '', 'x-api-key': apiKey } = http.env.incoming.headers;
  const token = /^\s*bearer\s+(\S+)\s*$/i.exec(authorization)?.[1] ?? String(apiKey ?? '').trim();
  if (token) return token;
  if (authorization) throw new ApiError('unauthorized', 'The Authorization header must read "Bearer <API key>".');
  throw new ApiError('auth_required', 'This route needs the header "Authorization: Bearer <API key>", or X-API-Key.');
}

export function isOperator(services: Services, http: Http): boolean {
  return hasCredential(http) && sameSecret(bearerToken(http), services.operatorToken);
}

/** Establishes who is calling and in which project, and that they may call the route. */
export async function admit(services: Services, http: Http, route: ApiRoute): Promise<Admitted | undefined> {
  const { access, path } = route;
  if (access.kind === 'public') return undefined;
  const token = bearerToken(http);
  if (access.kind === 'operator') {
    if (isOperator(services, http)) return undefined;
    await refuseApp(services, token);
    throw new ApiError('unauthorized', "This route needs the operator's token, TENANTRY_OPERATOR_TOKEN.");
  }
  if (access.orOperator && isOperator(services, http)) return undefined;
  const principal = await identify(services, token);
  if (principal.key) noteKeyUse(services, principal.key.id);
  if (principal.key?.oauth_scopes && !isOpenToApps(route)) throw closedToApps();
  const choice = {
    path: path.startsWith('/projects/{id}') ? http.req.param('id')?.trim() : undefined,
    header: projectHeader(http),
  };
  const project = await selectProject(services, principal, choice, access);
  if (!access.spansProjects || choice.header) requireKeyKind(principal, project.env);
  const caller = callerIn(project, principal, access);
  http.set('admitted', { actor: caller.actor, project: project.id });
  await countRequest(services, project);
  requireAccess({ caller, project, principal }, access);
  return { caller, project, principal };
}

export function requireAccess({ caller, project, principal: { person, key } }: Admitted, access: CallerAccess): void {
  requireScope(caller.grant.scope, access.reach);
  if (!key?.oauth_scopes) requireRole(caller.grant.role, access.role);
  else if (access.anyAppScope) {
    const personsRole = ROLE_OF_RANK[rankInProject({ person }, project) ?? 'viewer'];
    requireRole(personsRole, access.role, 'This', 'have an admin connect the app, or query one tenant at a time');
  } else {
    requireRole(caller.grant.role, access.role, 'This', 'have an admin connect the app with the scope project:write');
  }
}

/** For a route that takes another kind of token. A 401 would have the app refresh a token that is good. */
export async function refuseApp(services: Services, token: string): Promise<void> {
  if (!token.startsWith(TOKEN_PREFIXES.access)) return;
  await identify(services, token);
  throw closedToApps();
}

function closedToApps(): ApiError {
  return new ApiError('scope_denied', 'A connected app cannot do this; it reaches only the routes of its tools.');
}

/** Node reads a header as Latin-1, while most clients send a project's name as UTF-8. */
function projectHeader(http: Http): string | undefined {
  const header = http.req.header('x-project-id');
  if (!header) return undefined;
  const decoded = Buffer.from(header, 'latin1').toString();
  return decoded.includes('\uFFFD') ? header : decoded;
}

function callerIn(project: Project, principal: Principal, access: CallerAccess): Caller {
  const { person, key } = principal;
  const rank =
    access.spansProjects && !pinnedProjectId(principal)
      ? rankInOrganization(principal, project.organization_id)
      : rankInProject(principal, project);
  if (!rank) throw new Error('A project was selected in which the caller has no rank.');
  const role: Role = ROLE_OF_RANK[rank];
  if (key) {
    const grant = { ...grantOfKey(key), role };
    return { actor: `key:${key.id}`, keyId: key.id, userId: person.id, grant, isApp: key.oauth_scopes !== null };
  }
  const scope = { type: 'organization' } as const;
  const grant: Grant = { organizationId: project.organization_id, projectId: project.id, live: null, role, scope };
  return { actor: `user:${person.id}`, keyId: null, userId: person.id, grant };
}

export function requireScope({ type }: Scope, reach: Reach): void {
  if (type === 'organization' || reach === 'any' || reach === type) return;
  if (type === 'project' && reach !== 'organization') return;
  throw new ApiError('scope_denied', `A ${type}-scoped key cannot do this; use a key with a wider scope, or log in.`);
}
