import type { SelectQueryBuilder } from 'kysely';
import { z } from 'zod';
import type { Catalog, Tables } from '../../shared/catalog/catalog.js';
import { ApiError } from '../../shared/errors.js';
import { audit } from '../audit/record.js';
import { isUuid } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { route } from '../http/route.js';
import { memberReply, rank } from './fields.js';
import { changeAsAdminOf, type LockedOrganization } from './organization.js';
import { loadPerson } from './principal.js';
import { rankCovers, rankInOrganization, requireRank, requireRankEverywhere } from './ranks.js';
import { settleRoleChange } from './role-change.js';

type Member = z.infer<typeof memberReply>;

function selectMembers(
  catalog: Catalog,
  organizationId: string,
): SelectQueryBuilder<Tables, 'memberships' | 'users', Member> {
  return catalog
    .selectFrom('memberships')
    .innerJoin('users', 'users.id', 'user_id')
    .select(['user_id', 'email', 'role', 'memberships.created_at'])
    .where('organization_id', '=', organizationId);
}

export async function requireMember(
  { transaction, project }: LockedOrganization,
  column: 'user_id' | 'email',
  value: string,
): Promise<Member> {
  const members = selectMembers(transaction, project.organization_id);
  const member = (column === 'email' || isUuid(value)) && (await members.where(column, '=', value).executeTakeFirst());
  if (member) return member;
  throw new ApiError(
    'not_found',
    'This organization has no such member; GET /members lists them, and POST /members invites one.',
  );
}

/** The member whom the caller wants to change, unless they outrank the caller. */
async function requireSubordinate(organization: LockedOrganization, userId: string): Promise<Member> {
  const member = await requireMember(organization, 'user_id', userId);
  const { principal, project } = organization;
  requireRank(rankInOrganization(principal, project.organization_id), member.role, 'Changing or removing an owner');
  return member;
}

export const listMembers = route({
  method: 'get',
  path: '/members',
  summary: "List the organization's members",
  reach: 'organization',
  spansProjects: true,
  query: pageQuery,
  reply: pageReply.extend({ members: z.array(memberReply) }),
  async handle({ services, project, query }) {
    const members = selectMembers(services.catalog, project.organization_id);
    const { rows, page } = await paginate(members, query, ['memberships.created_at', 'user_id']);
    return { members: rows, ...page };
  },
});

export const changeMember = route({
  method: 'patch',
  path: '/members/{user_id}',
  summary: "Change a member's role",
  reach: 'organization',
  spansProjects: true,
  body: z.object({ role: rank.optional() }),
  reply: memberReply,
  handle: (request) =>
    changeAsAdminOf('organization', request, async (organization) => {
      const { transaction, principal, projects, project } = organization;
      const member = await requireSubordinate(organization, request.params.user_id);
      const [{ role = member.role }, { user_id, email }, { organization_id }] = [request.body, member, project];
      if (role === member.role) return member;
      if (!rankCovers(member.role, role)) {
        const overrides = (await loadPerson(transaction, user_id))?.teamRoles;
        requireRankEverywhere(
          principal,
          organization_id,
          projects.filter(({ id }) => !overrides?.has(id)),
          role,
        );
      }
      await transaction
        .updateTable('memberships')
        .set({ role })
        .where((eb) => eb.and({ organization_id, user_id }))
        .execute();
      await audit(transaction, request, 'member.role_changed', { user_id, email, from: member.role, to: role });
      await settleRoleChange(request, organization, user_id);
      return { ...member, role };
    }),
});

export const removeMember = route({
  method: 'delete',
  path: '/members/{user_id}',
  summary: 'Remove a member, and revoke the keys they created',
  reach: 'organization',
  spansProjects: true,
  reply: memberReply,
  handle: (request) =>
    changeAsAdminOf('organization', request, async (organization) => {
      const { transaction, project } = organization;
      const member = await requireSubordinate(organization, request.params.user_id);
      const [{ user_id, email }, { organization_id }] = [member, project];
      await transaction
        .deleteFrom('memberships')
        .where((eb) => eb.and({ organization_id, user_id }))
        .execute();
      await transaction
        .deleteFrom('invitations')
        .where((eb) => eb.and({ organization_id, invited_by: user_id }))
        .execute();
      await audit(transaction, request, 'member.removed', { user_id, email });
      await settleRoleChange(request, organization, user_id);
      return member;
    }),
});
