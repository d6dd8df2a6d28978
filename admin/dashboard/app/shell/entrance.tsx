import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { connect, loginToken } from '../lib/api.js';
import type { FormValues } from '../lib/form-values.js';
import { href, redirect, usePlace } from '../lib/router.js';
import { showKeyOnce } from '../ui/code.js';
import { Field } from '../ui/fields.js';
import { Form } from '../ui/form.js';
import { Brand } from '../ui/icon.js';

/** Logging in and signing up, with or without an invitation. The address stays, so a login goes on to that page. */
export function Entrance(): VNode {
  const { query } = usePlace();
  const invitation_token = query.get('invitation') ?? undefined;
  const [isNew, setNew] = useState(Boolean(invitation_token));
  useEffect(() => {
    document.title = 'Tenantry';
  }, []);

  const enter = async (values: FormValues): Promise<void> => {
    if (loginToken.value) loginToken.set(null);
    const login = { email: values.text('email'), password: values.raw('password') };
    const fields = { ...login, invitation_token, project_name: values.optional('project_name') };
    const made = isNew ? await connect().post('/signup', { body: fields }) : undefined;
    const { session_token, projects } = await connect().post('/login', { body: made ? login : fields });
    if (projects.length === 0) {
      throw new Error('You belong to no organization. Ask for an invitation, or sign up again with this password.');
    }
    if (made || invitation_token) redirect(made ? href(made.project_id) : href(query.get('project') ?? ''));
    loginToken.set(session_token);
    if (made) showKeyOnce('Your first API key', made);
  };

  const other = isNew ? 'Log in' : 'Sign up';
  return (
    <main class="entrance">
      <Brand />
      <div class="card card-body stack">
        <header class="heading">
          <div>
            <h1>{isNew ? 'Create your account' : 'Welcome back'}</h1>
            <p>{invitation_token ? 'You are invited to join a team.' : 'A PostgreSQL database for every customer.'}</p>
          </div>
        </header>
        <Form action={isNew ? 'Sign up' : 'Log in'} onSubmit={enter}>
          <Field
            label="Email"
            name="email"
            type="email"
            autocomplete="username"
            defaultValue={query.get('email') ?? ''}
            required
          />
          <Field
            label="Password"
            name="password"
            type="password"
            autocomplete={isNew ? 'new-password' : 'current-password'}
            hint={isNew ? 'At least 8 characters.' : undefined}
            required
          />
          {isNew && !invitation_token && <Field label="Project name" name="project_name" placeholder="My Project" />}
        </Form>
      </div>
      <p class="muted">
        {isNew ? 'Already have an account? ' : 'New here? '}
        <button type="button" class="link" onClick={() => setNew(!isNew)}>
          {other}
        </button>
      </p>
    </main>
  );
}
