import { findPattern } from '../support/openapi.js';
import type { Credential } from './credentials.js';
import type { Need, Row, Scope } from './row.js';
import { FOR_APPS } from './rows/apps.js';
import { routes } from './table.js';

export const THING = { workspace: 'shop', tenant: 'acme' } as const;

/** The refusal that the contract's rules give, such as `403 scope_denied`, or undefined if they admit the credential. */
export function refusal([request, who, , more]: Row, credential: Credential) {
  if (who === 'anyone' || who === credential.kind) return undefined;
  if (credential.kind === 'none') return who === 'token' ? '401 unauthorized' : '401 auth_required';
  if (credential.kind === 'app' && !FOR_APPS.includes(findPattern(routes, request)!))
    return who === 'token' ? '403 forbidden' : '403 scope_denied';
  if (who === 'operator' || who === 'token') return '401 unauthorized';
  if (credential.kind === 'stranger') return '404 not_found';
  if (credential.kind !== 'key' && credential.kind !== 'login' && credential.kind !== 'app') return '401 unauthorized';

  const [need, reach] = who.split(' ') as [Need, Scope];
  const { scope, elsewhere } = credential;
  const inPath = request.includes(':project');
  const names = (thing: string) => (request + JSON.stringify(more?.body ?? '')).includes(thing);
  if (scope === 'project' && elsewhere && inPath) return '404 not_found';
  if (scope === 'project' && reach === 'organization') return '403 scope_denied';
  if (scope === 'workspace' || scope === 'tenant') {
    if ((reach !== scope && reach !== 'any') || (elsewhere && names(THING[scope]))) return '403 scope_denied';
  }
  const rank = (reach === 'organization' && !inPath && credential.organizationRank) || credential.rank;
  const needsAdmin = need === 'admin' || need === 'owner' || (need === 'person' && credential.kind === 'key');
  if (needsAdmin && (rank === 'read' || rank === 'write')) return '403 role_required';
  if ((need === 'owner' && rank !== 'owner') || (need === 'login' && credential.kind === 'key')) return '403 forbidden';
  return scope === 'project' && elsewhere && Object.values(THING).some(names) ? '404 not_found' : undefined;
}
