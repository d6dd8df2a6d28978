import { randomBytes } from 'node:crypto';
import { z } from 'zod';
import { ROLES } from '../../shared/access.js';
import { isLoopback } from '../../shared/addresses.js';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { ApiError } from '../../shared/errors.js';
import { email, invitationToken } from '../accounts/fields.js';
import { acceptInvitation, requireInvitation } from '../accounts/invitations.js';
import { checkPassword, hashPassword, newPassword } from '../accounts/passwords.js';
import { ROLE_OF_RANK } from '../auth/principal.js';
import { mintKey } from '../credentials/mint-key.js';
import { isOperator } from '../http/authenticate.js';
import { label } from '../http/fields.js';
import { type OpenRequest, openRoute } from '../http/route.js';
import { environment } from '../projects/fields.js';
import { insertProject } from '../projects/insert.js';
import { awaitProvisioning } from '../projects/provision.js';

export const signup = openRoute('public', {
  method: 'post',
  path: '/signup',
  summary: 'Create a user with a new organization and project, or in the organization that invited them',
  status: 201,
  body: z.object({
    email,
    password: newPassword,
    project_name: label.default('My Project'),
    env: environment.default('dev'),
    invitation_token: invitationToken,
  }),
  reply: z.object({
    api_key: z.string(),
    proxy_password: z.string(),
    project_id: z.string(),
    project_name: z.string(),
    user_id: z.string(),
    email: z.string(),
    role: z.enum(ROLES).describe("The key's"),
  }),
  async handle(request) {
    const { services, http, body } = request;
    const { invitation_token: token, email } = body;
    if (token) await requireInvitation(services.catalog, email, token);
    else requireOpenSignup(request);
    const returning = await findReturningUser(request, email, body.password);
    const password_hash = returning ? '' : await hashPassword(body.password);
    const { project, minted, user } = await services.catalog.transaction().execute(async (transaction) => {
      const user = returning ?? (await insertUser(transaction, email, password_hash));
      const origin = { actor: `user:${user.id}`, requestId: http.get('requestId') };
      const { role, project } = token
        ? await acceptInvitation(transaction, http, user, token)
        : {
            role: 'owner' as const,
            project: await insertProject(
              transaction,
              { name: body.project_name, env: body.env },
              {
                ...origin,
                userId: user.id,
                address: http.get('address'),
                organizationId: await foundOrganization(transaction, user.id),
                siblings: [],
              },
            ),
          };
      const minted = await mintKey(
        transaction,
        origin,
        project,
        { person: user },
        {
          name: 'Signup key',
          role: ROLE_OF_RANK[role],
          scope_type: 'organization',
        },
      );
      return { project, minted, user };
    });
    await awaitProvisioning(services, project);
    const { key, ...secrets } = minted;
    return { ...secrets, project_id: project.id, project_name: project.name, user_id: user.id, email, role: key.role };
  },
});

function requireOpenSignup({ services, http }: Pick<OpenRequest, 'services' | 'http'>): void {
  const { signup: mode, host } = services.config;
  if ((mode ? mode === 'open' : isLoopback(host)) || isOperator(services, http)) return;
  throw new ApiError('forbidden', "Signup here is by invitation; send an invitation_token, or the operator's token.", {
    reason: 'invitation_required',
  });
}

/** Someone who was removed from their last organization may start again, with the password that they have. */
async function findReturningUser(
  request: Pick<OpenRequest, 'services' | 'http'>,
  email: string,
  password: string,
): Promise<{ id: string; email: string } | undefined> {
  const user = await request.services.catalog
    .selectFrom('users')
    .leftJoin('memberships', 'user_id', 'users.id')
    .select(['users.id', 'email', 'password_hash'])
    .where('email', '=', email)
    .where('user_id', 'is', null)
    .executeTakeFirst();
  return user && (await checkPassword(request, email, password, user.password_hash)) ? user : undefined;
}

async function insertUser(
  transaction: Catalog,
  email: string,
  password_hash: string,
): Promise<{ id: string; email: string }> {
  const insert = transaction.insertInto('users').values({ email, password_hash }).returning(['id', 'email']);
  const user = await insert.onConflict((conflict) => conflict.doNothing()).executeTakeFirst();
  if (user) return user;
  throw new ApiError(
    'conflict',
    'A user with this email exists; log in instead, with the invitation_token if you have one.',
    { reason: 'email_taken', email },
  );
}

async function foundOrganization(transaction: Catalog, ownerId: string): Promise<string> {
  const insert = transaction.insertInto('organizations').values({ scram_salt: randomBytes(16) });
  const { id } = await insert.returning('id').executeTakeFirstOrThrow();
  await transaction
    .insertInto('memberships')
    .values({ organization_id: id, user_id: ownerId, role: 'owner' })
    .execute();
  return id;
}
