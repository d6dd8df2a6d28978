import { sql } from 'kysely';
import { z } from 'zod';
import { ROLES } from '../../shared/access.js';
import { ApiError } from '../../shared/errors.js';
import { checkPassword, givenPassword, hashPassword, newPassword } from '../accounts/passwords.js';
import { auditAcross } from '../audit/record.js';
import { signLogin } from '../auth/login-tokens.js';
import { RANKS, rankInOrganization, rankInProject, requireLogin } from '../auth/ranks.js';
import { SCOPE_TYPES } from '../credentials/describe-key.js';
import { route } from '../http/route.js';
import type { Sweep } from '../jobs/job.js';
import { ENVIRONMENTS } from '../projects/fields.js';

export const whoami = route({
  method: 'get',
  path: '/whoami',
  summary: 'Who is calling, in which project, and with which rights',
  reach: 'any',
  reply: z.object({
    email: z.string().describe("The user's, or the key's creator's"),
    user_id: z.string(),
    key_id: z.string().nullable(),
    organization_id: z.string(),
    project_id: z.string(),
    project_name: z.string(),
    env: z.enum(ENVIRONMENTS),
    role: z.enum(ROLES),
    is_owner: z.boolean(),
    organization_role: z.enum(RANKS).nullable().describe('Null for a key that is pinned to a project'),
    scope_type: z.enum(SCOPE_TYPES),
    scope_values: z.array(z.string()),
  }),
  handle: async ({ principal, caller, project }) => ({
    email: principal.person.email,
    user_id: principal.person.id,
    key_id: caller.keyId,
    organization_id: project.organization_id,
    project_id: project.id,
    project_name: project.name,
    env: project.env,
    role: caller.grant.role,
    is_owner: rankInProject(principal, project) === 'owner',
    organization_role: rankInOrganization(principal, project.organization_id) ?? null,
    scope_type: principal.key?.scope_type ?? 'organization',
    scope_values: principal.key?.scope_values ?? [],
  }),
});

export const logout = route({
  method: 'post',
  path: '/logout',
  summary: 'End this login, with every token switched from it',
  role: 'read',
  spansProjects: true,
  reply: z.object({}),
  async handle({ services, principal }) {
    await services.catalog.deleteFrom('sessions').where('id', '=', requireLogin(principal).sessionId).execute();
    await services.changes.caughtUp();
    return {};
  },
});

export const switchProject = route({
  method: 'post',
  path: '/projects/{id}/switch',
  summary: 'Get a login token whose default is this project',
  role: 'read',
  reply: z.object({ session_token: z.string(), project_id: z.string(), project_name: z.string() }),
  async handle({ services, principal, project }) {
    const login = { ...requireLogin(principal), organizationId: project.organization_id, projectId: project.id };
    return { session_token: await signLogin(services, login), project_id: project.id, project_name: project.name };
  },
});

export const changePassword = route({
  method: 'post',
  path: '/change-password',
  summary: "Change the user's password, and end their other logins",
  role: 'read',
  spansProjects: true,
  body: z.object({ current_password: givenPassword, new_password: newPassword }),
  reply: z.object({}),
  async handle(request) {
    const { services, principal, body } = request;
    const [{ sessionId }, { id, email }] = [requireLogin(principal), principal.person];
    const wrong = (): ApiError =>
      new ApiError('forbidden', 'The current password is wrong; check it.', { reason: 'wrong_password' });
    const users = services.catalog.selectFrom('users').select('password_hash');
    const { password_hash: current } = await users.where('id', '=', id).executeTakeFirstOrThrow();
    if (!(await checkPassword(request, email, body.current_password, current))) throw wrong();
    const password_hash = await hashPassword(body.new_password);
    await services.catalog.transaction().execute(async (transaction) => {
      const update = transaction.updateTable('users').set({ password_hash }).returning('id');
      await update.where((eb) => eb.and({ id, password_hash: current })).executeTakeFirstOrThrow(wrong);
      await transaction.deleteFrom('sessions').where('user_id', '=', id).where('id', '<>', sessionId).execute();
      await transaction.deleteFrom('reset_links').where('user_id', '=', id).execute();
      await auditAcross(transaction, request, [...principal.person.memberships.keys()], 'user.password_changed', {
        email,
      });
    });
    await services.changes.caughtUp();
    return {};
  },
});

export const forgetExpired: Sweep = {
  name: 'accounts.forget-expired',
  everyMs: 600_000,
  async run({ catalog }): Promise<void> {
    for (const table of ['sessions', 'invitations', 'reset_links'] as const) {
      await catalog.deleteFrom(table).where('expires_at', '<', sql<Date>`now()`).execute();
    }
  },
};
