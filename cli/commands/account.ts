import type { Command } from 'commander';
import { TenantryError } from '../../shared/client/error.js';
import { choice, text, toggle, verb } from '../define.js';
import { CommandError, EXIT } from '../exit.js';
import { saveLogin } from '../profile.js';
import type { Session } from '../session.js';
import { fieldsText } from '../terminal/output.js';
import { ask, askSecret, askSecrets } from '../terminal/prompt.js';

const email = text(
  '--email <address>',
  'Asked for if left out; the password is asked for, or read from standard input',
);
const invitation = text('--invitation <token>', 'Join the organization that invited you');

async function askCredentials(given: string | undefined): Promise<{ email: string; password: string }> {
  return {
    email: given ?? (await ask('Email: ', 'Give your address with --email.')),
    password: await askSecret('Password'),
  };
}

async function remember(session: Session, token: string): Promise<void> {
  await saveLogin(session.url, { token });
  if (session.keyOverridesLogin) session.remark('TENANTRY_API_KEY is set, and is used instead until you unset it.');
}

async function logIn(
  session: Session,
  body: { email: string; password: string; invitation_token?: string },
): Promise<object> {
  const { session_token, ...login } = await session.as().post('/login', { body });
  if (login.projects.length === 0) {
    const wayOut = 'log in with --invitation, or start your own with `tenantry signup` and the same password';
    throw new CommandError(`You belong to no organization; ${wayOut}.`, EXIT.denied);
  }
  await remember(session, session_token);
  return login;
}

export function addAccountCommands(program: Command): void {
  verb(program, 'signup', {
    about: 'Create an account with its first project, and log in',
    examples: ['signup', 'signup --email ada@example.com --project-name Shop < password.txt'],
    flags: {
      email,
      invitation,
      projectName: text('--project-name <name>', 'The first project'),
      env: choice('--env <env>', 'Its environment', ['dev', 'staging', 'prod']),
    },
    async run(session, _, flags) {
      const credentials = await askCredentials(flags.email);
      const body = {
        ...credentials,
        project_name: flags.projectName,
        env: flags.env,
        invitation_token: flags.invitation,
      };
      // Where signing up needs an invitation, the operator's token stands in for one.
      const client = flags.invitation ? session.as() : await session.operator().catch(() => session.as());
      const account = await client.post('/signup', { body }).catch((error: unknown) => {
        if (error instanceof TenantryError && error.status === 401) return session.as().post('/signup', { body });
        throw error;
      });
      await logIn(session, credentials);
      const { project_id, api_key, proxy_password } = account;
      session.show(account, fieldsText({ project_id, api_key, proxy_password }));
      session.remark('You are logged in. The key and its password are shown only this once.');
      session.remark('Next: tenantry workspaces create shop --template ecommerce');
    },
  });
  verb(program, 'login', {
    about: 'Log in, and remember the server',
    examples: ['login', 'login --url https://db.example.com:4060', 'login --with-key < key.txt'],
    flags: {
      email,
      invitation,
      withKey: toggle('--with-key', 'Use an API key, asked for or read from standard input'),
    },
    async run(session, _, flags) {
      if (flags.withKey) {
        const token = (await askSecret('API key')).trim();
        const who = await session.as(token).get('/whoami');
        await remember(session, token);
        return session.done(who, `Logged in to ${session.url} with a key of project ${who.project_name}.`);
      }
      const credentials = await askCredentials(flags.email);
      const login = await logIn(session, { ...credentials, invitation_token: flags.invitation });
      session.done(login, `Logged in to ${session.url} as ${credentials.email}.`);
    },
  });
  verb(program, 'join <invitation>', {
    about: 'Accept an invitation as the logged-in user',
    examples: ['join tdb_inv_0b0e…'],
    async run(session, [invitation_token]) {
      const joined = await session.api.post('/invitations/accept', { body: { invitation_token } });
      session.done(joined, `You have joined as ${joined.role}.`);
      session.remark(`To work there: tenantry projects use ${joined.project_id}`);
    },
  });
  verb(program, 'reset-password', {
    about:
      'Set a forgotten password with a reset link from an owner or the operator. It asks for both, or reads two lines',
    examples: ['reset-password'],
    async run(session) {
      const [link, password] = await askSecrets('Reset link', 'New password');
      const reset_token = /tdb_rst_\w+/.exec(link)?.[0] ?? link;
      const reply = await session.as().post('/reset-password', { body: { reset_token, password } });
      session.done(reply, `The password of ${reply.email} is changed; log in with \`tenantry login\`.`);
    },
  });
  verb(program, 'logout', {
    about: 'End the login, and forget it',
    examples: ['logout'],
    async run(session) {
      const { token } = session.saved;
      await saveLogin(session.url, {});
      if (token && !token.startsWith('tdb_')) {
        await session
          .as(token)
          .post('/logout')
          .catch((error: unknown) => {
            if (!(error instanceof TenantryError && error.status === 401)) throw error;
          });
      }
      session.done({ url: session.url }, 'Logged out.');
    },
  });
  verb(program, 'whoami', {
    about: 'Show who you are, and in which project',
    examples: ['whoami --json'],
    run: async (session) => session.show(await session.api.get('/whoami')),
  });
  verb(program, 'password', {
    about: 'Change your password',
    examples: ['password'],
    async run(session) {
      const [current_password, new_password] = await askSecrets('Current password', 'New password');
      const body = { current_password, new_password };
      session.done(await session.api.post('/change-password', { body }), 'Your password is changed.');
    },
  });
}
