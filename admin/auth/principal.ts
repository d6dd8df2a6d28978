import type { Catalog } from '../../shared/catalog/catalog.js';
import type { ApiKey, MemberRole } from '../../shared/catalog/tables/accounts.js';

export const ROLE_OF_RANK = { owner: 'admin', admin: 'admin', member: 'write', viewer: 'read' } as const;
export const RANK_OF_ROLE = { admin: 'admin', write: 'member', read: 'viewer' } as const;

/** A user, with their role in each organization and their overriding role in each project. */
export interface Person {
  id: string;
  email: string;
  /** Oldest first. */
  memberships: Map<string, MemberRole>;
  teamRoles: Map<string, MemberRole>;
}

/** What a login token says. */
export interface Login {
  sessionId: string;
  /** Where it acts by default: in this project, else in this organization's default project. */
  projectId?: string;
  organizationId?: string;
}

/** Who stands behind a credential: a person, acting through a login or through a key that they created. */
export interface Principal {
  person: Person;
  key?: ApiKey;
  login?: Login;
}

export async function loadPerson(catalog: Catalog, id: string): Promise<Person | undefined> {
  // One statement, so that a membership and its overrides are read at the same moment.
  const rows = await catalog
    .selectFrom('users')
    .leftJoin('memberships as m', 'm.user_id', 'users.id')
    .leftJoin('team_roles as t', (join) =>
      join.onRef('t.user_id', '=', 'm.user_id').onRef('t.organization_id', '=', 'm.organization_id'),
    )
    .select(['email', 'm.organization_id', 'm.role', 't.project_id', 't.role as team_role'])
    .where('users.id', '=', id)
    .orderBy('m.created_at')
    .execute();
  if (!rows[0]) return undefined;
  const person: Person = { id, email: rows[0].email, memberships: new Map(), teamRoles: new Map() };
  for (const { organization_id, role, project_id, team_role } of rows) {
    if (organization_id && role) person.memberships.set(organization_id, role);
    if (project_id && team_role) person.teamRoles.set(project_id, team_role);
  }
  return person;
}

export function loadKey(catalog: Catalog, id: string): Promise<ApiKey | undefined> {
  return catalog.selectFrom('api_keys').selectAll().where('id', '=', id).executeTakeFirst();
}

export function isActive(key: Pick<ApiKey, 'revoked_at' | 'expires_at'>): boolean {
  return !key.revoked_at && !(key.expires_at && key.expires_at.getTime() <= Date.now());
}

/** A principal's rights as the catalog has them now, or undefined once their key no longer works. */
export async function loadPrincipal(
  catalog: Catalog,
  userId: string,
  keyId: string | null | undefined,
): Promise<Principal | undefined> {
  const person = await loadPerson(catalog, userId);
  if (!keyId) return person && { person };
  const key = await loadKey(catalog, keyId);
  return person && key && isActive(key) ? principalOfKey(person, key) : undefined;
}

/** A kept key stands on its own role, whatever has become of its creator. No role of a key is owner. */
export function principalOfKey(creator: Person, key: ApiKey): Principal {
  if (!key.kept) return { person: creator, key };
  const memberships = new Map([[key.organization_id, RANK_OF_ROLE[key.role]]]);
  return { person: { ...creator, memberships, teamRoles: new Map() }, key };
}

/** The one project that the principal's key is confined to, if it is. */
export function pinnedProjectId({ key }: Principal): string | undefined {
  return key && key.scope_type !== 'organization' ? key.project_id : undefined;
}

export function organizationsOf({ person, key }: Principal): string[] {
  return key ? [key.organization_id] : [...person.memberships.keys()];
}
