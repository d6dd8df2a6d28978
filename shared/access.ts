/** Who may do what to which database. The wire and HTTP both ask here; nothing in this file does I/O. */

export const ROLES = ['read', 'write', 'admin'] as const;
export type Role = (typeof ROLES)[number];
export type DatabaseKind = 'workspace' | 'tenant' | 'branch';

/** What a credential reaches. Ids are the catalog's own, never names, so a namesake inherits nothing. */
export type Scope =
  | { type: 'organization' | 'project' }
  | { type: 'workspace' | 'tenant'; ids: readonly string[] }
  /** `command` is the password of a user's migration command, while that runs: the only one for DDL on a tenant. */
  | { type: 'own-password' | 'command'; routeId: string }
  | { type: 'data-token'; branchIds: readonly string[] | '*'; tenantIds: readonly string[] | '*' };

export interface Grant {
  organizationId: string;
  /** Null when the credential is not pinned to one project. */
  projectId: string | null;
  /** Whether it is for `prod` projects or for the others. Null when it serves both, as a login does. */
  live: boolean | null;
  role: Role;
  scope: Scope;
}

export interface Target {
  organizationId: string;
  projectId: string;
  live: boolean;
  kind: DatabaseKind;
  /** The workspace, tenant or branch. */
  ownerId: string;
  routeId?: string;
  allowTempObjects?: boolean;
}

/** What a statement asks for. `temp` is DDL on temporary objects only; `server` reaches beyond one database. */
export type Need = 'read' | 'write' | 'temp' | 'ddl' | 'server';

export type Denial = 'other-project' | 'wrong-environment' | 'scope' | 'role' | 'ddl-on-tenant' | 'server-wide';

/** Whom the proxy logs in as on a client's behalf. */
export type BackendRole = Role | 'command';

export function backendRole({ scope, role }: Grant): BackendRole {
  return scope.type === 'command' ? 'command' : role;
}

export function roleCovers(held: Role, needed: Role): boolean {
  return ROLES.indexOf(held) >= ROLES.indexOf(needed);
}

export function weakerRole(a: Role, b: Role): Role {
  return roleCovers(a, b) ? b : a;
}

/** Why `grant` may not do `need` on `target`, or undefined when it may. */
export function denyAccess(
  grant: Grant,
  target: Target,
  channel: 'wire' | 'http',
  need: Need = 'read',
): Denial | undefined {
  if (grant.organizationId !== target.organizationId) return 'other-project';
  if (grant.projectId !== null && grant.projectId !== target.projectId) return 'other-project';
  if (grant.live !== null && grant.live !== target.live) return 'wrong-environment';
  if (!reaches(grant.scope, target, channel)) return 'scope';
  if (grant.scope.type === 'command') return need === 'server' ? 'server-wide' : undefined;
  return denyNeed(grant.role, target, need);
}

function reaches(scope: Scope, target: Target, channel: 'wire' | 'http'): boolean {
  switch (scope.type) {
    case 'organization':
    case 'project':
      // One leaked proxy password must not open every customer's database.
      return channel === 'http' || target.kind === 'workspace';
    case 'workspace':
    case 'tenant':
      return target.kind === scope.type && scope.ids.includes(target.ownerId);
    case 'own-password':
    case 'command':
      return channel === 'wire' && scope.routeId === target.routeId;
    case 'data-token': {
      if (channel === 'wire' || target.kind === 'workspace') return false;
      const ids = target.kind === 'branch' ? scope.branchIds : scope.tenantIds;
      return ids === '*' || ids.includes(target.ownerId);
    }
  }
}

function denyNeed(role: Role, target: Target, need: Need): Denial | undefined {
  if (need === 'read') return undefined;
  if (need === 'write' || (need === 'temp' && target.allowTempObjects)) {
    return roleCovers(role, 'write') ? undefined : 'role';
  }
  if (target.kind === 'tenant') return 'ddl-on-tenant';
  if (need === 'server') return 'server-wide';
  return roleCovers(role, need === 'temp' ? 'write' : 'admin') ? undefined : 'role';
}
