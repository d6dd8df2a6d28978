import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { connect, loginToken, type Reply } from '../lib/api.js';
import type { FormValues } from '../lib/form-values.js';
import { href, redirect, usePlace } from '../lib/router.js';
import { showKeyOnce } from '../ui/code.js';
import { Field } from '../ui/fields.js';
import { Form } from '../ui/form.js';
import { Lobby } from './lobby.js';

export type Invitation = Reply<'post', '/invitations/inspect'> & { invitation_token: string };

export function offerOf({ organization_name, role }: Invitation): string {
  return `You are invited to ${organization_name}, as ${role}.`;
}

/**
 * Logging in and signing up, with or without an invitation. The address stays, so a login goes on to that page.
 * With `stays`, so does a signup.
 */
export function Entrance({ invitation, stays }: { invitation?: Invitation; stays?: boolean }): VNode {
  const { query } = usePlace();
  const invitation_token = invitation?.invitation_token;
  const [isNew, setNew] = useState(invitation?.has_account === false);

  const enter = async (values: FormValues): Promise<void> => {
    const login = { email: values.text('email'), password: values.raw('password') };
    const fields = { ...login, invitation_token, project_name: values.optional('project_name') };
    const made = isNew ? await connect().post('/signup', { body: fields }) : undefined;
    const { session_token, projects } = await connect().post('/login', { body: made ? login : fields });
    if (projects.length === 0) {
      throw new Error('You belong to no organization. Ask for an invitation, or sign up again with this password.');
    }
    if (!stays && (made || invitation_token)) redirect(made ? href(made.project_id) : href(query.get('project') ?? ''));
    loginToken.value = session_token;
    if (made) showKeyOnce('Your first API key', made);
  };

  const footer = (
    <>
      {isNew ? 'Already have an account? ' : 'New here? '}
      <button type="button" class="link" onClick={() => setNew(!isNew)}>
        {isNew ? 'Log in' : 'Sign up'}
      </button>
    </>
  );
  return (
    <Lobby
      title={isNew ? 'Create your account' : 'Welcome back'}
      text={invitation ? offerOf(invitation) : 'A database for every customer.'}
      footer={footer}
    >
      <Form action={isNew ? 'Sign up' : 'Log in'} onSubmit={enter}>
        <Field
          label="Email"
          name="email"
          type="email"
          autocomplete="username"
          defaultValue={invitation?.email ?? query.get('email') ?? ''}
          required
        />
        <Field
          label="Password"
          name="password"
          type="password"
          autocomplete={isNew ? 'new-password' : 'current-password'}
          hint={
            isNew
              ? 'At least 8 characters.'
              : 'Forgot it? Ask an owner of your organization, or the operator of this server, for a reset link.'
          }
          required
        />
        {isNew && !invitation && <Field label="Project name" name="project_name" placeholder="My Project" />}
      </Form>
    </Lobby>
  );
}

/** Where a reset link leads. */
export function ResetPassword({ token: reset_token }: { token: string }): VNode {
  const reset = async (values: FormValues): Promise<void> => {
    const password = values.raw('password');
    const { email } = await connect().post('/reset-password', { body: { reset_token, password } });
    const { session_token, projects } = await connect().post('/login', { body: { email, password } });
    loginToken.value = projects.length > 0 ? session_token : null;
    redirect(href());
  };
  return (
    <Lobby title="Choose a new password" text="All logins of this account end." footer={<a href={href()}>Not now</a>}>
      <Form action="Set password" done="Your password is changed" onSubmit={reset}>
        <Field
          label="Email"
          type="email"
          autocomplete="username"
          value={usePlace().query.get('email') ?? ''}
          readOnly
        />
        <Field
          label="New password"
          name="password"
          type="password"
          autocomplete="new-password"
          hint="At least 8 characters."
          required
        />
      </Form>
    </Lobby>
  );
}
