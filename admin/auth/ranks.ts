/** What people and their keys may do, and hand on. A rank is a member's role; nothing in this file does I/O. */

import { type Role, roleCovers } from '../../shared/access.js';
import type { ApiKey, MemberRole, Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { type Login, type Principal, pinnedProjectId, RANK_OF_ROLE, ROLE_OF_RANK } from './principal.js';

/** Strongest first. */
export const RANKS = ['owner', 'admin', 'member', 'viewer'] as const;

type Place = Pick<Project, 'id' | 'organization_id' | 'env'>;

export function rankCovers(held: MemberRole | undefined, needed: MemberRole): boolean {
  return held !== undefined && RANKS.indexOf(held) <= RANKS.indexOf(needed);
}

/** An admin key has its creator's rank, be that owner or less. A connected app is never owner. */
function throughKey({ key }: Principal, rank: MemberRole | undefined): MemberRole | undefined {
  if (key?.oauth_scopes && rank === 'owner') return RANK_OF_ROLE[key.role];
  if (!key || !rank || roleCovers(key.role, ROLE_OF_RANK[rank])) return rank;
  return RANK_OF_ROLE[key.role];
}

export function rankInOrganization(principal: Principal, organizationId: string): MemberRole | undefined {
  if (pinnedProjectId(principal)) return undefined;
  return throughKey(principal, principal.person.memberships.get(organizationId));
}

export function rankInProject(principal: Principal, project: Place): MemberRole | undefined {
  const { person, key } = principal;
  if (key && (key.organization_id !== project.organization_id || key.live !== (project.env === 'prod')))
    return undefined;
  if ((pinnedProjectId(principal) ?? project.id) !== project.id) return undefined;
  return throughKey(principal, person.teamRoles.get(project.id) ?? person.memberships.get(project.organization_id));
}

export function projectsReachedBy(key: ApiKey, projects: Project[]): Project[] {
  const wide = key.scope_type === 'organization';
  return projects.filter(({ id, env }) => (wide ? (env === 'prod') === key.live : id === key.project_id));
}

export function requireRole(
  held: Role,
  needed: Role,
  subject = 'This',
  wayOut = 'ask an admin, or use a stronger key',
): void {
  if (roleCovers(held, needed)) return;
  const fields = { required_roles: needed === 'admin' ? ['admin'] : ['write', 'admin'], current_role: held };
  const message = `${subject} needs role ${needed}, and the caller has ${held}; ${wayOut}.`;
  throw new ApiError('role_required', message, fields);
}

/** `subject` begins the sentence of the refusal, as in "Deleting a project". */
export function requireRank(held: MemberRole | undefined, needed: MemberRole, subject: string): void {
  if (!held) throw new ApiError('forbidden', `${subject} needs rights that this credential lacks; log in to do it.`);
  requireRole(ROLE_OF_RANK[held], ROLE_OF_RANK[needed], subject);
  if (!rankCovers(held, needed)) throw new ApiError('forbidden', `${subject} is for owners only; ask an owner.`);
}

/** Refuses to hand on `rank` across an organization unless the giver holds it there and in each project reached. */
export function requireRankEverywhere(
  giver: Principal,
  organizationId: string,
  reached: Place[],
  rank: MemberRole,
): void {
  requireRank(rankInOrganization(giver, organizationId), rank, 'Granting this role across the organization');
  for (const project of reached) {
    requireRank(
      rankInProject(giver, project),
      rank,
      `Granting a role that reaches ${project.env} project ${project.id}`,
    );
  }
}

export function requireLogin({ login }: Principal): Login {
  if (login) return login;
  throw new ApiError('forbidden', 'This is for logged-in users, not for keys; log in first.', {
    reason: 'login_required',
  });
}

/** Live keys are for prod projects, test keys for the others. */
export function requireKeyKind({ key }: Principal, env: Project['env']): void {
  if (!key || key.live === (env === 'prod')) return;
  const [held, needed] = key.live ? ['live', 'test'] : ['test', 'live'];
  throw new ApiError(
    'unauthorized',
    `This is a ${held} key, but a ${env} project needs a ${needed} key (tdb_sk_${needed}_...); use one, or log in.`,
  );
}
