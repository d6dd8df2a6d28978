import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Invitation, MemberRole, Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { hashToken, randomHex } from '../../shared/secrets/tokens.js';
import { auditAcross } from '../audit/record.js';
import { loadPrincipal } from '../auth/principal.js';
import {
  RANKS,
  rankCovers,
  rankInOrganization,
  rankInProject,
  requireLogin,
  requireRankEverywhere,
} from '../auth/ranks.js';
import { isUuid, timestamp } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { type Http, openRoute, route } from '../http/route.js';
import { email, memberReply, rank } from './fields.js';
import { changeAsAdminOf, defaultOf, lockOrganization, organizationName } from './organization.js';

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

const tokenBody = z.object({ invitation_token: z.string().trim().max(200) });

export const inspectInvitation = openRoute('public', {
  method: 'post',
  path: '/invitations/inspect',
  summary: 'What an invitation offers, and to whom, without using it up',
  body: tokenBody,
  reply: z.object({
    email: z.string(),
    role: z.enum(RANKS),
    organization_name: z.string(),
    has_account: z.boolean(),
    expires_at: timestamp,
  }),
  async handle({ services: { catalog }, body }) {
    const { id } = await requireInvitation(catalog, undefined, body.invitation_token);
    return catalog
      .selectFrom('invitations')
      .select(['email', 'role', 'expires_at', organizationName('invitations.organization_id').as('organization_name')])
      .select(sql<boolean>`email IN (SELECT email FROM users)`.as('has_account'))
      .where('id', '=', id)
      .executeTakeFirstOrThrow(() => deadInvitation());
  },
});

export const joinOrganization = route({
  method: 'post',
  path: '/invitations/accept',
  summary: 'Accept an invitation as the logged-in user',
  role: 'read',
  spansProjects: true,
  body: tokenBody,
  reply: z.object({ role: z.enum(RANKS), project_id: z.string(), project_name: z.string() }),
  async handle({ services, http, principal, body }) {
    requireLogin(principal);
    const { role, project } = await services.catalog
      .transaction()
      .execute((transaction) => acceptInvitation(transaction, http, principal.person, body.invitation_token));
    await services.changes.caughtUp();
    return { role, project_id: project.id, project_name: project.name };
  },
});

/** Uses the invitation up and makes the user a member. Resolves to their role and the default project. */
export async function acceptInvitation(
  transaction: Catalog,
  http: Http,
  user: { id: string; email: string },
  token: string,
): Promise<{ role: MemberRole; project: Project }> {
  const { organization_id } = await requireInvitation(transaction, user.email, token);
  const projects = await lockOrganization(transaction, organization_id);
  const { id, role, invited_by, key_id } = await requireInvitation(transaction, user.email, token);
  const inviter = await loadPrincipal(transaction, invited_by, key_id);
  const held = inviter && [
    rankInOrganization(inviter, organization_id),
    ...projects.map((one) => rankInProject(inviter, one)),
  ];
  if (!held?.every((one) => rankCovers(one, role)) || !rankCovers(held[0], 'admin')) {
    throw deadInvitation('Whoever made this invitation can no longer grant its role');
  }
  await transaction.deleteFrom('invitations').where('id', '=', id).execute();
  await transaction.insertInto('memberships').values({ organization_id, user_id: user.id, role }).execute();
  const project = defaultOf(projects);
  const origin = { actor: `user:${user.id}`, requestId: http.get('requestId') };
  await auditAcross(transaction, origin, [organization_id], 'member.joined', {
    user_id: user.id,
    email: user.email,
    role,
  });
  return { role, project };
}

/** An open one, and for `address` if that is given. */
export async function requireInvitation(
  catalog: Catalog,
  address: string | undefined,
  token: string,
): Promise<Invitation> {
  const open = catalog.selectFrom('invitations').selectAll().where('expires_at', '>', sql<Date>`now()`);
  const invitation = await open.where('token_hash', '=', hashToken(token)).executeTakeFirst();
  if (!invitation) throw deadInvitation();
  if (address !== undefined && address !== invitation.email)
    throw deadInvitation('This invitation is for another address');
  return invitation;
}

function deadInvitation(cause = 'This invitation is unknown, used or expired'): ApiError {
  return new ApiError('forbidden', `${cause}; ask for a new one.`, { reason: 'invitation_invalid' });
}
