import { sql } from 'kysely';
import { z } from 'zod';
import { urlHost } from '../../shared/addresses.js';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { ApiError } from '../../shared/errors.js';
import { hashToken, randomHex } from '../../shared/secrets/tokens.js';
import { auditAcross } from '../audit/record.js';
import { loadPerson, type Person } from '../auth/principal.js';
import { rankCovers, rankInProject } from '../auth/ranks.js';
import { timestamp } from '../http/fields.js';
import { isLoopbackUrl, originOf } from '../http/origin.js';
import { type OpenRequest, openRoute, operatorOrAdminRoute } from '../http/route.js';
import { email } from './fields.js';
import { lockOrganization } from './organization.js';
import { forgetGuesses, hashPassword, newPassword } from './passwords.js';

export const createResetLink = operatorOrAdminRoute({
  method: 'post',
  path: '/reset-links',
  summary: "Make a link that sets a user's password once; for the operator, and for a logged-in owner",
  status: 201,
  body: z.object({ email }),
  reply: z.object({ email: z.string(), reset_token: z.string(), url: z.string(), expires_at: timestamp }),
  handle(request) {
    const { services, http, body } = request;
    const asker = 'principal' in request ? request : undefined;
    if (asker && !asker.principal.login) {
      const message = 'No key can make a reset link; log in as an owner, or ask the operator.';
      throw new ApiError('forbidden', message, { reason: 'login_required' });
    }
    return services.catalog.transaction().execute(async (transaction) => {
      const users = transaction.selectFrom('users').select('id');
      const found = await users.where('email', '=', body.email).executeTakeFirst();
      const issued_by = asker?.principal.person.id ?? null;
      if (asker)
        await requireRightToReset(transaction, asker.principal.person.id, asker.project.organization_id, found?.id);
      const user = found && (await loadPerson(transaction, found.id));
      if (!user) throw new ApiError('not_found', `No user has the address ${body.email}; check its spelling.`);
      const reset_token = `tdb_rst_${randomHex(24)}`;
      const link = { token_hash: hashToken(reset_token), issued_by, expires_at: sql<Date>`now() + interval '1 hour'` };
      const { expires_at } = await transaction
        .insertInto('reset_links')
        .values({ user_id: user.id, ...link })
        .onConflict((conflict) => conflict.column('user_id').doUpdateSet({ ...link, created_at: sql`now()` }))
        .returning('expires_at')
        .executeTakeFirstOrThrow();
      const origin = { actor: asker?.caller.actor ?? 'operator', requestId: http.get('requestId') };
      const details = { user_id: user.id, email: user.email };
      await auditAcross(transaction, origin, [...user.memberships.keys()], 'user.reset_link_created', details);
      // A fragment is sent to no server, so the token stays out of logs.
      const url = `${dashboardOrigin(request)}/#/?${new URLSearchParams({ reset: reset_token, email: user.email })}`;
      return { email: user.email, reset_token, url, expires_at };
    });
  },
});

export const resetPassword = openRoute('public', {
  method: 'post',
  path: '/reset-password',
  summary: "Set a new password with a reset link's token, and end the user's logins",
  body: z.object({ reset_token: z.string().trim().max(200), password: newPassword }),
  reply: z.object({ email: z.string() }),
  async handle(request) {
    const { services, http, body } = request;
    const open = sql<boolean>`token_hash = ${hashToken(body.reset_token)} AND expires_at > now()`;
    const links = services.catalog.selectFrom('reset_links').select(['user_id', 'issued_by']);
    const { user_id, issued_by } = await links.where(open).executeTakeFirstOrThrow(() => deadLink());
    const password_hash = await hashPassword(body.password);
    const { email } = await services.catalog.transaction().execute(async (transaction) => {
      const organizations = [...((await loadPerson(transaction, user_id))?.memberships.keys() ?? [])];
      if (issued_by) {
        await requireRightToReset(transaction, issued_by, organizations[0], user_id).catch((error: unknown) => {
          throw error instanceof ApiError
            ? deadLink('Whoever made this link may no longer reset your password')
            : error;
        });
      }
      const update = transaction.updateTable('users').set({ password_hash }).where('id', '=', user_id);
      const user = await update.returning('email').executeTakeFirstOrThrow();
      await transaction
        .deleteFrom('reset_links')
        .where(open)
        .returning('user_id')
        .executeTakeFirstOrThrow(() => deadLink());
      // Whoever had the account until now may have made links for others.
      await transaction.deleteFrom('reset_links').where('issued_by', '=', user_id).execute();
      await transaction.deleteFrom('sessions').where('user_id', '=', user_id).execute();
      const origin = { actor: `user:${user_id}`, requestId: http.get('requestId') };
      await auditAcross(transaction, origin, organizations, 'user.password_reset', { user_id, email: user.email });
      return user;
    });
    await forgetGuesses(request, email);
    await services.changes.caughtUp();
    return { email };
  },
});

function deadLink(cause = 'This reset link is unknown, used or expired'): ApiError {
  return new ApiError('forbidden', `${cause}; ask for a new one.`, { reason: 'reset_link_invalid' });
}

/** A link gives its maker the account, so they must already hold all that the account holds. */
async function requireRightToReset(
  transaction: Catalog,
  ownerId: string,
  organizationId: string | undefined,
  userId: string | undefined,
): Promise<void> {
  const refusal = (reason: string, cause: string): ApiError =>
    new ApiError('forbidden', `${cause}; ask the operator for the link.`, { reason });
  const projects = organizationId ? await lockOrganization(transaction, organizationId) : [];
  const rankOf = (person: Person | undefined): string | undefined => person?.memberships.get(organizationId ?? '');
  const owner = await loadPerson(transaction, ownerId);
  if (!owner || rankOf(owner) !== 'owner') {
    throw new ApiError('forbidden', 'Making a reset link is for owners only; ask an owner.', {
      reason: 'owner_required',
    });
  }
  const user = userId ? await loadPerson(transaction, userId) : undefined;
  if (!user || !rankOf(user)) {
    throw new ApiError('not_found', 'This organization has no such member; check the address.', {
      reason: 'no_such_member',
    });
  }
  if (user.memberships.size > 1)
    throw refusal('member_elsewhere', `${user.email} also belongs to another organization`);
  const stronger = projects.find(
    (project) =>
      !rankCovers(rankInProject({ person: owner }, project), rankInProject({ person: user }, project) ?? 'viewer'),
  );
  if (stronger) throw refusal('outranked', `${user.email} has a higher role than you in project ${stronger.name}`);
}

/** The address that the caller used, unless that was loopback, which is of no use to the link's reader. */
function dashboardOrigin(request: Pick<OpenRequest, 'services' | 'http'>): string {
  const [url, { publicHost, adminPort }] = [originOf(request), request.services.config];
  return isLoopbackUrl(url) ? `${url.protocol}//${urlHost(publicHost)}:${adminPort}` : url.origin;
}
