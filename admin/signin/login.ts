import { z } from 'zod';
import { ApiError } from '../../shared/errors.js';
import { invitationToken } from '../accounts/fields.js';
import { acceptInvitation } from '../accounts/invitations.js';
import { checkPassword, givenPassword } from '../accounts/passwords.js';
import { SESSION_SECONDS, signLogin } from '../auth/login-tokens.js';
import { loadPerson } from '../auth/principal.js';
import { RANKS, rankInProject } from '../auth/ranks.js';
import { timestamp } from '../http/fields.js';
import { openRoute } from '../http/route.js';
import { projectReply } from '../projects/describe.js';

const loginProject = projectReply
  .pick({ project_id: true, organization_id: true, name: true, slug: true, env: true, is_default: true, status: true })
  .extend({ role: z.enum(RANKS) });

const wrongLogin = (): ApiError =>
  new ApiError(
    'unauthorized',
    'The email or the password is wrong; check both, or ask an owner or the operator for a reset link.',
  );

export const login = openRoute('public', {
  method: 'post',
  path: '/login',
  summary: 'Log in, and accept an invitation if one is given',
  body: z.object({
    email: z.string().trim().toLowerCase().max(254),
    password: givenPassword,
    invitation_token: invitationToken,
  }),
  reply: z.object({
    session_token: z.string(),
    expires_at: timestamp,
    user_id: z.string(),
    email: z.string(),
    projects: z.array(loginProject),
  }),
  async handle(request) {
    const { services, http, body } = request;
    const { catalog } = services;
    const user = await catalog.selectFrom('users').selectAll().where('email', '=', body.email).executeTakeFirst();
    if (!(await checkPassword(request, body.email, body.password, user?.password_hash)) || !user) throw wrongLogin();

    const { session, joined } = await catalog.transaction().execute(async (transaction) => {
      // A change of password meanwhile has ended all sessions, and must end this one too.
      const unchanged = transaction.selectFrom('users').select('id').where('password_hash', '=', user.password_hash);
      await unchanged.where('id', '=', user.id).forShare().executeTakeFirstOrThrow(wrongLogin);
      const token = body.invitation_token;
      const joined = token ? await acceptInvitation(transaction, http, user, token) : undefined;
      const session = await transaction
        .insertInto('sessions')
        .values({ user_id: user.id, expires_at: new Date(Date.now() + SESSION_SECONDS * 1000) })
        .returningAll()
        .executeTakeFirstOrThrow();
      return { session, joined };
    });
    if (joined) await services.changes.caughtUp();

    const person = await loadPerson(catalog, user.id);
    if (!person) throw wrongLogin();
    const projects = await catalog
      .selectFrom('projects')
      .selectAll()
      .where(
        'organization_id',
        'in',
        catalog.selectFrom('memberships').select('organization_id').where('user_id', '=', user.id),
      )
      .where('deleted_at', 'is', null)
      .orderBy('created_at', 'desc')
      .execute();
    const organizationId = joined?.project.organization_id ?? [...person.memberships.keys()][0];
    return {
      session_token: await signLogin(services, { sessionId: session.id, organizationId }),
      expires_at: session.expires_at,
      user_id: user.id,
      email: user.email,
      projects: projects.flatMap((project) => {
        const role = rankInProject({ person }, project);
        return role ? loginProject.parse({ ...project, project_id: project.id, role }) : [];
      }),
    };
  },
});
