import { z } from 'zod';
import type { MemberRole } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { email, memberReply, rank } from '../accounts/fields.js';
import type { LockedOrganization } from '../accounts/organization.js';
import { audit } from '../audit/record.js';
import { rankInProject, requireRank } from '../auth/ranks.js';
import { changeAndRotate, endedReply } from '../credentials/replace-passwords.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { route } from '../http/route.js';
import { endAccess, endingBody, endingQuery } from '../members/end-access.js';
import { requireExpectedRole, requireMember } from '../members/routes.js';

const expectedRole = rank.optional().describe('Their role in this project when you last looked');

export const listTeam = route({
  method: 'get',
  path: '/projects/{id}/team',
  summary: 'List the members whose role is overridden in this project',
  reach: 'organization',
  query: pageQuery,
  reply: pageReply.extend({ team: z.array(memberReply) }),
  async handle({ services, project, query }) {
    const team = services.catalog
      .selectFrom('team_roles')
      .innerJoin('users', 'users.id', 'user_id')
      .select(['user_id', 'email', 'role', 'team_roles.created_at'])
      .where('project_id', '=', project.id);
    const { rows, page } = await paginate(team, query, ['email']);
    return { team: rows, ...page };
  },
});

export const setTeamRole = route({
  method: 'post',
  path: '/projects/{id}/team',
  summary: "Override a member's role in this project, up or down",
  status: 201,
  reach: 'organization',
  query: endingQuery,
  body: endingBody
    .extend({ user_id: z.string().trim().optional(), email: email.optional(), role: rank, expected_role: expectedRole })
    .refine((body) => body.user_id || body.email, 'needs user_id or email'),
  reply: memberReply.extend(endedReply.shape),
  handle: (request) =>
    changeAndRotate('project', request, async (organization) => {
      const [{ transaction, project }, { body }] = [organization, request];
      const member = await requireMember(
        organization,
        body.user_id ? 'user_id' : 'email',
        body.user_id || body.email || '',
      );
      if (body.email && body.email !== member.email) {
        throw new ApiError('bad_request', 'The id and the address name different people; give one of them.', {
          reason: 'different_people',
        });
      }
      const [{ user_id, email }, { role }] = [member, body];
      const before = (await removeOverride(organization, user_id)) ?? member.role;
      requireExpectedRole(email, before, body.expected_role);
      requireBoth(organization, before, role);
      const { created_at } = await transaction
        .insertInto('team_roles')
        .values({ project_id: project.id, organization_id: project.organization_id, user_id, role })
        .returning('created_at')
        .executeTakeFirstOrThrow();
      await audit(transaction, request, 'team.role_set', { user_id, email, from: before, to: role });
      return {
        user_id,
        email,
        role,
        created_at,
        ...(await endAccess(request, organization, user_id, [project], body)),
      };
    }),
});

export const removeTeamRole = route({
  method: 'delete',
  path: '/projects/{id}/team/{user_id}',
  summary: 'Remove an override, so that the organization role applies again',
  reach: 'organization',
  query: endingQuery.extend({ expected_role: expectedRole }),
  reply: memberReply.extend(endedReply.shape),
  handle: (request) =>
    changeAndRotate('project', request, async (organization) => {
      const member = await requireMember(organization, 'user_id', request.params.user_id);
      const { user_id, email, role } = member;
      const before = await removeOverride(organization, user_id);
      requireExpectedRole(email, before ?? role, request.query.expected_role);
      if (!before)
        throw new ApiError('not_found', `${email} has no override in this project; its team lists those who do.`);
      requireBoth(organization, before, role);
      await audit(organization.transaction, request, 'team.role_removed', { user_id, email, from: before, to: role });
      return { ...member, ...(await endAccess(request, organization, user_id, [organization.project])) };
    }),
});

async function removeOverride(
  { transaction, project }: LockedOrganization,
  user_id: string,
): Promise<MemberRole | undefined> {
  const override = transaction.deleteFrom('team_roles').where((eb) => eb.and({ project_id: project.id, user_id }));
  return (await override.returning('role').executeTakeFirst())?.role;
}

/** Nobody takes away, or gives, a rank above their own. */
function requireBoth({ principal, project }: LockedOrganization, before: MemberRole, after: MemberRole): void {
  for (const rank of [before, after])
    requireRank(rankInProject(principal, project), rank, 'Making or unmaking an owner');
}
