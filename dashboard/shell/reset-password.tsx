import type { VNode } from 'preact';
import { connect, loginToken } from '../lib/api.js';
import type { FormValues } from '../lib/form-values.js';
import { href, redirect, usePlace } from '../lib/router.js';
import { Field } from '../ui/fields.js';
import { Form } from '../ui/form.js';
import { Lobby } from './lobby.js';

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
