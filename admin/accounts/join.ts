/** The invited person's side of an invitation. */
import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Invitation, MemberRole, Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { hashToken } from '../../shared/secrets/tokens.js';
import { auditAcross } from '../audit/record.js';
import { loadPrincipal } from '../auth/principal.js';
import { RANKS, rankCovers, rankInOrganization, rankInProject, requireLogin } from '../auth/ranks.js';
import { timestamp } from '../http/fields.js';
import { type Http, openRoute, route } from '../http/route.js';
import { defaultOf, lockOrganization, organizationName } from './organization.js';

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
