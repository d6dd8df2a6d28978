import { sql } from 'kysely';
import { z } from 'zod';
import { ApiError } from '../../shared/errors.js';
import { hashToken, randomHex } from '../../shared/secrets/tokens.js';
import { auditAcross } from '../audit/record.js';
import { requireRankEverywhere } from '../auth/ranks.js';
import { isUuid, timestamp } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { route } from '../http/route.js';
import { email, memberReply, rank } from './fields.js';
import { changeAsAdminOf } from './organization.js';

const SHOWN = ['id', 'email', 'role', 'invited_by', 'expires_at', 'created_at'] as const;
const invitationReply = memberReply
  .omit({ user_id: true })
  .extend({ id: z.string(), invited_by: z.string(), expires_at: timestamp });

const now = sql<Date>`now()`;

export const invite = route({
  method: 'post',
  path: '/members',
  summary: 'Invite someone to the organization',
  status: 201,
  reach: 'organization',
  spansProjects: true,
  body: z.object({ email, role: rank }),
  reply: invitationReply.extend({ invitation_token: z.string() }),
  handle: (request) =>
    changeAsAdminOf('organization', request, async ({ transaction, principal, projects, project }) => {
      const [{ email, role }, { organization_id }] = [request.body, project];
      requireRankEverywhere(principal, organization_id, projects, role);
      const members = transaction.selectFrom('memberships').innerJoin('users', 'users.id', 'user_id').select('user_id');
      const member = await members.where((eb) => eb.and({ organization_id, email })).executeTakeFirst();
      if (member) {
        const message = `${email} is a member already; change their role instead.`;
        throw new ApiError('conflict', message, { reason: 'already_member', email, user_id: member.user_id });
      }
      await transaction
        .deleteFrom('invitations')
        .where((eb) => eb.and({ organization_id, email }))
        .execute();
      const invitation_token = `tdb_inv_${randomHex(24)}`;
      const invitation = await transaction
        .insertInto('invitations')
        .values({
          organization_id,
          email,
          role,
          token_hash: hashToken(invitation_token),
          invited_by: principal.person.id,
          key_id: request.caller.keyId,
          expires_at: sql`now() + interval '7 days'`,
        })
        .returning(SHOWN)
        .executeTakeFirstOrThrow();
      await auditAcross(transaction, request, [organization_id], 'member.invited', { email, role });
      return { ...invitation, invitation_token };
    }),
});

export const listInvitations = route({
  method: 'get',
  path: '/invitations',
  summary: 'List the invitations that are still open',
  reach: 'organization',
  spansProjects: true,
  query: pageQuery,
  reply: pageReply.extend({ invitations: z.array(invitationReply) }),
  async handle({ services, project, query }) {
    const open = services.catalog.selectFrom('invitations').select(SHOWN).where('expires_at', '>', now);
    const { rows, page } = await paginate(open.where('organization_id', '=', project.organization_id), query, [
      'email',
    ]);
    return { invitations: rows, ...page };
  },
});

export const withdrawInvitation = route({
  method: 'delete',
  path: '/invitations/{id}',
  summary: 'Withdraw an invitation',
  reach: 'organization',
  spansProjects: true,
  reply: invitationReply,
  handle: (request) =>
    changeAsAdminOf('organization', request, async ({ transaction, project }) => {
      const { id } = request.params;
      const own = transaction.deleteFrom('invitations').where('organization_id', '=', project.organization_id);
      const invitation = isUuid(id) && (await own.where('id', '=', id).returning(SHOWN).executeTakeFirst());
      if (!invitation)
        throw new ApiError('not_found', 'There is no such invitation; check the list of open ones.', {
          reason: 'no_such_invitation',
        });
      await auditAcross(transaction, request, [project.organization_id], 'member.invitation_withdrawn', {
        email: invitation.email,
      });
      return invitation;
    }),
});
