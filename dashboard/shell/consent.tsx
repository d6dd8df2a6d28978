import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { collect, connect, loginToken, type Reply, sentenceFor, TenantryError } from '../lib/api.js';
import type { FormValues } from '../lib/form-values.js';
import { useLoad } from '../lib/load.js';
import type { Project } from '../lib/project.js';
import { href, usePlace } from '../lib/router.js';
import { Check, FieldGroup, Select } from '../ui/fields.js';
import { Form } from '../ui/form.js';
import { Loaded } from '../ui/states.js';
import { Lobby } from './lobby.js';

export const CONSENT_PAGE = 'authorize';

interface Asking {
  app: Reply<'get', '/oauth/consent'>;
  projects: Project[];
  email: string;
}

/** Where an app sends a person. What it says of the app comes from the server, never from the address. */
export function Consent(): VNode {
  const query = Object.fromEntries(usePlace().query);
  const loading = useLoad(async (): Promise<Asking> => {
    const api = connect();
    const [app, projects, { email }] = await Promise.all([
      api.get('/oauth/consent', { query }),
      collect(api.list('/projects', 'projects')),
      api.get('/whoami'),
    ]);
    return { app, projects, email };
  });
  if (loading.error instanceof TenantryError && loading.error.status === 400) {
    return (
      <Lobby title="This app cannot be connected" text={sentenceFor(loading.error)}>
        <a class="button" href={href()}>
          Go to your projects
        </a>
      </Lobby>
    );
  }
  return <Loaded from={loading}>{(asking) => <Question {...asking} query={query} />}</Loaded>;
}

function Question({ app, projects, email, query }: Asking & { query: Record<string, string> }): VNode {
  const [answered, setAnswered] = useState(false);
  const answer = async (choice: { approve: boolean; project_id?: string; scope?: string }): Promise<void> => {
    const { redirect_to } = await connect().post('/oauth/consent', { body: { ...query, ...choice } });
    setAnswered(true);
    location.replace(redirect_to);
  };
  const approve = (values: FormValues): Promise<void> =>
    answer({ approve: true, project_id: values.text('project_id'), scope: values.text('scope') });
  const logOut = (): Promise<unknown> =>
    connect()
      .post('/logout')
      .finally(() => {
        loginToken.value = null;
      });
  // An address with an app's own scheme leaves this page open.
  if (answered) return <Lobby title="Back to the app" text="It has your answer. You can close this page." />;

  const { protocol, host } = new URL(app.redirect_uri);
  const asksToWrite = app.scopes.includes('project:write');
  const footer = (
    <>
      Logged in as {email}.{' '}
      <button type="button" class="link" onClick={logOut}>
        Log out
      </button>
    </>
  );
  return (
    <Lobby title="Connect an app" text="Allow it only if you have just asked it to connect." footer={footer}>
      <Form action="Allow" onSubmit={approve} cancel="Deny" onCancel={() => answer({ approve: false })}>
        <p class="consent">
          <strong>{app.client_name}</strong> wants to act as you in one project. It chose that name itself. Your answer
          goes to <strong>{protocol.startsWith('http') ? host : `${protocol}//${host}`}</strong>.
        </p>
        <Select
          label="Project"
          name="project_id"
          options={projects.map(({ project_id, name, env }) => [project_id, `${name} (${env})`] as const)}
          value={projects.find(({ is_default }) => is_default)?.project_id}
        />
        <FieldGroup label="Access">
          <Check
            radio
            name="scope"
            value="project:read"
            label="Read only"
            hint="project:read. It sees schemas, tenants and logs, and reads every database's rows."
            defaultChecked={!asksToWrite}
          />
          {asksToWrite && (
            <Check
              radio
              name="scope"
              value="project:write"
              label="Read and write"
              hint="project:write. As far as your role allows, it also changes and deletes data, deploys, and creates and suspends tenants."
              defaultChecked
            />
          )}
        </FieldGroup>
      </Form>
    </Lobby>
  );
}
