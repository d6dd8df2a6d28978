import type { VNode } from 'preact';
import { connect, loginToken, sentenceFor, TenantryError } from '../lib/api.js';
import { useLoad } from '../lib/load.js';
import { href, redirect, usePlace } from '../lib/router.js';
import { Button } from '../ui/button.js';
import { Form } from '../ui/form.js';
import { Loaded } from '../ui/states.js';
import { Entrance, type Invitation, offerOf } from './entrance.js';
import { Lobby } from './lobby.js';

/** Where an invitation's link leads. Whoever is logged in stays so, unless they choose otherwise. */
export function Invited({ token: invitation_token }: { token: string }): VNode {
  const login = loginToken.value;
  const projectPage = href(usePlace().query.get('project') ?? '');
  const loading = useLoad(async () => {
    const me = login
      ? await connect()
          .get('/whoami')
          .catch(() => undefined)
      : undefined;
    const offer = await connect().post('/invitations/inspect', { body: { invitation_token } });
    return { invitation: { ...offer, invitation_token }, email: me?.email };
  });
  if (loading.error instanceof TenantryError && loading.error.reason === 'invitation_invalid') {
    return (
      <Lobby title="This link no longer works" text={sentenceFor(loading.error)}>
        <Button kind="primary" onClick={() => redirect(href())}>
          {login ? 'Go to your projects' : 'Log in'}
        </Button>
      </Lobby>
    );
  }
  return (
    <Loaded from={loading}>
      {({ invitation, email }) => {
        if (!login || !email) return <Entrance invitation={invitation} />;
        return email === invitation.email ? (
          <Join invitation={invitation} next={projectPage} />
        ) : (
          <OtherAccount invitation={invitation} email={email} />
        );
      }}
    </Loaded>
  );
}

const stay = <a href={href()}>Not now</a>;

function Join({ invitation, next }: { invitation: Invitation; next: string }): VNode {
  const join = async (): Promise<void> => {
    const { project_id } = await connect().post('/invitations/accept', {
      body: { invitation_token: invitation.invitation_token },
    });
    redirect(next === href() ? href(project_id) : next);
  };
  return (
    <Lobby title="Join the team" text={offerOf(invitation)} footer={stay}>
      <Form action="Join" onSubmit={join}>
        <p class="muted">You are logged in as {invitation.email}, and keep your other projects.</p>
      </Form>
    </Lobby>
  );
}

function OtherAccount({ invitation, email }: { invitation: Invitation; email: string }): VNode {
  const logOut = (): Promise<unknown> =>
    connect()
      .post('/logout')
      .finally(() => {
        loginToken.value = null;
      });
  return (
    <Lobby
      title="This invitation is for another address"
      text={`It is for ${invitation.email}, and you are logged in as ${email}.`}
      footer={stay}
    >
      <Button onClick={logOut}>Log out to accept it</Button>
    </Lobby>
  );
}
