import type { SelectQueryBuilder } from 'kysely';
import { z } from 'zod';
import type { Catalog, Tables } from '../../shared/catalog/catalog.js';
import type { MemberRole } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { memberReply, rank } from '../accounts/fields.js';
import { type LockedOrganization, projectsOf } from '../accounts/organization.js';
import { auditAcross } from '../audit/record.js';
import { writeKeyUses } from '../auth/last-used.js';
import { loadPerson } from '../auth/principal.js';
import { rankCovers, rankInOrganization, requireRank, requireRankEverywhere } from '../auth/ranks.js';
import { describeHoldings, holdingsOfUser, holdingsReply } from '../credentials/holdings.js';
import { changeAndRotate, endedReply } from '../credentials/replace-passwords.js';
import { isUuid } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { route } from '../http/route.js';
import { endAccess, endingBody, endingQuery } from './end-access.js';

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
  { transaction, project }: Pick<LockedOrganization, 'transaction' | 'project'>,
  column: 'user_id' | 'email',
  value: string,
): Promise<Member> {
  const members = selectMembers(transaction, project.organization_id);
  const member = (column === 'email' || isUuid(value)) && (await members.where(column, '=', value).executeTakeFirst());
  if (member) return member;
  const message = 'This organization has no such member; check the list of members, or invite them.';
  throw new ApiError('not_found', message, { reason: 'no_such_member' });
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

export const memberAccess = route({
  method: 'get',
  path: '/members/{user_id}/access',
  summary: 'What a member holds: the keys, tokens and webhooks they made, and the database passwords they were shown',
  reach: 'organization',
  spansProjects: true,
  reply: memberReply.extend(holdingsReply.shape),
  async handle({ services, project, params }) {
    const { catalog, vault } = services;
    const member = await requireMember({ transaction: catalog, project }, 'user_id', params.user_id);
    const projects = await projectsOf(catalog, project.organization_id);
    await writeKeyUses(services);
    const held = await holdingsOfUser(catalog, projects, member.user_id);
    return { ...member, ...describeHoldings(vault, held, projects) };
  },
});

/** Refuses a change that was decided on while the member had another role. */
export function requireExpectedRole(email: string, role: MemberRole, expected: MemberRole | undefined): void {
  if (!expected || expected === role) return;
  const message = `Someone has made ${email} ${role} meanwhile; look at their roles again.`;
  throw new ApiError('conflict', message, { reason: 'changed_since_review', role });
}

export const changeMember = route({
  method: 'patch',
  path: '/members/{user_id}',
  summary: "Change a member's role",
  reach: 'organization',
  spansProjects: true,
  query: endingQuery,
  body: endingBody.extend({ role: rank.optional(), expected_role: rank.optional() }),
  reply: memberReply.extend(endedReply.shape),
  handle: (request) =>
    changeAndRotate('organization', request, async (organization) => {
      const { transaction, principal, projects, project } = organization;
      const member = await requireSubordinate(organization, request.params.user_id);
      const [{ role = member.role }, { user_id, email }, { organization_id }] = [request.body, member, project];
      requireExpectedRole(email, member.role, request.body.expected_role);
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
      const details = { user_id, email, from: member.role, to: role };
      if (role !== member.role)
        await auditAcross(transaction, request, [organization_id], 'member.role_changed', details);
      return { ...member, role, ...(await endAccess(request, organization, user_id, projects, request.body)) };
    }),
});

export const removeMember = route({
  method: 'delete',
  path: '/members/{user_id}',
  summary: 'Remove a member, and end the keys, tokens and webhooks they made',
  reach: 'organization',
  spansProjects: true,
  query: endingQuery,
  reply: memberReply.extend(endedReply.shape),
  handle: (request) =>
    changeAndRotate('organization', request, async (organization) => {
      const { transaction, project, projects } = organization;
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
      await auditAcross(transaction, request, [organization_id], 'member.removed', {
        user_id,
        email,
        role: member.role,
      });
      return { ...member, ...(await endAccess(request, organization, user_id, projects)) };
    }),
});
