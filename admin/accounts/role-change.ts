import { sql } from 'kysely';
import { type Role, weakerRole } from '../../shared/access.js';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { ApiKey, Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { audit } from '../audit/record.js';
import type { AccountRequest } from '../http/route.js';
import type { LockedOrganization } from './organization.js';
import { loadPerson, type Person } from './principal.js';
import { ROLE_OF_RANK } from './ranks.js';

/** What must follow any change to a user's membership or team roles, in the same transaction. */
export async function settleRoleChange(
  request: AccountRequest,
  { transaction, projects, project: { organization_id } }: LockedOrganization,
  userId: string,
): Promise<void> {
  await requireOwners(transaction, organization_id);
  const person = await loadPerson(transaction, userId);
  const keys = transaction.selectFrom('api_keys').selectAll().where('revoked_at', 'is', null);
  for (const key of await keys.where((eb) => eb.and({ organization_id, created_by: userId })).execute()) {
    const role = person && roleBackedBy(person, key, projects);
    if (role === key.role) continue;
    const minted = key.lowered_from ?? key.role;
    const change = role ? { role, lowered_from: role === minted ? null : minted } : { revoked_at: sql<Date>`now()` };
    await transaction.updateTable('api_keys').set(change).where('id', '=', key.id).execute();
    const origin = { projectId: key.project_id, actor: request.caller.actor, requestId: request.http.get('requestId') };
    const details = { id: key.id, name: key.name, role, cause: "its creator's rights changed" };
    await audit(transaction, origin, role ? 'api_key.role_changed' : 'api_key.revoked', details);
  }
}

/** A key has one role, also on the wire: at most the least that its creator has anywhere that it reaches. */
function roleBackedBy(creator: Person, key: ApiKey, projects: Project[]): Role | undefined {
  const membership = creator.memberships.get(key.organization_id);
  if (!membership) return undefined;
  const wide = key.scope_type === 'organization';
  const reached = projects.filter(({ id, env }) => (wide ? (env === 'prod') === key.live : id === key.project_id));
  const ranks = reached.map(({ id }) => creator.teamRoles.get(id) ?? membership);
  if (wide) ranks.push(membership);
  return ranks.reduce<Role>((role, rank) => weakerRole(role, ROLE_OF_RANK[rank]), key.lowered_from ?? key.role);
}

/** The organization keeps an owner, and so does each project, overrides counted. */
async function requireOwners(transaction: Catalog, organizationId: string): Promise<void> {
  const { rows } = await sql<{ place: string }>`
    SELECT 'the organization' AS place
    WHERE NOT EXISTS (SELECT FROM memberships WHERE organization_id = ${organizationId} AND role = 'owner')
    UNION ALL
    SELECT 'project ' || p.id FROM projects p
    WHERE p.organization_id = ${organizationId} AND p.deleted_at IS NULL AND NOT EXISTS (
      SELECT FROM memberships m LEFT JOIN team_roles t ON t.user_id = m.user_id AND t.project_id = p.id
      WHERE m.organization_id = p.organization_id AND coalesce(t.role, m.role) = 'owner')`.execute(transaction);
  if (!rows[0]) return;
  const message = `This would leave ${rows[0].place} without an owner; make someone else an owner first.`;
  throw new ApiError('conflict', message, { reason: 'last_owner' });
}
