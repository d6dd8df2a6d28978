import type { VNode } from 'preact';
import type { Body } from '../lib/api.js';
import type { FormValues } from '../lib/form-values.js';
import { useLoad } from '../lib/load.js';
import { type Project, useProject } from '../lib/project.js';
import { Check, FieldGroup, TextArea } from '../ui/fields.js';
import { Form } from '../ui/form.js';
import { Card, Page } from '../ui/layout.js';
import { Loaded } from '../ui/states.js';

const MODES = [
  ['restricted', 'Listed addresses only', 'On the pooled and the direct port.'],
  ['public_runtime', 'Anyone, on the pooled port', 'The direct port still needs a listed address.'],
  ['public_all', 'Anyone, on both ports', 'TLS and a password are always needed.'],
] as const;

export function NetworkPage(): VNode {
  return (
    <Page title="Network" text="From where this project’s databases can be reached.">
      <WireRules />
      <Origins />
    </Page>
  );
}

function WireRules(): VNode {
  const { api, path } = useProject();
  const save = (values: FormValues): Promise<unknown> => {
    const body = { network_mode: values.text<Project['network_mode']>('mode'), allowed_cidrs: values.list('cidrs') };
    return api.patch('/projects/{id}', { path, body });
  };
  return (
    <Card title="PostgreSQL connections">
      <Loaded from={useLoad(() => api.get('/projects/{id}', { path }))}>
        {({ network_mode, allowed_cidrs }) => (
          <Form action="Save rules" done="Network rules saved" adminOnly onSubmit={save}>
            <FieldGroup label="Who may connect">
              {MODES.map(([mode, label, hint]) => (
                <Check
                  key={mode}
                  radio
                  name="mode"
                  value={mode}
                  label={label}
                  hint={hint}
                  defaultChecked={mode === network_mode}
                />
              ))}
            </FieldGroup>
            <TextArea
              label="Listed addresses"
              name="cidrs"
              defaultValue={allowed_cidrs.join('\n')}
              hint="One address or CIDR range a line, such as 203.0.113.0/24."
            />
          </Form>
        )}
      </Loaded>
    </Card>
  );
}

function Origins(): VNode {
  const { api, path } = useProject();
  const route = '/projects/{id}/data-api/cors';
  return (
    <Card title="Browsers" text="Web pages that may call the Data API (CORS).">
      <Loaded from={useLoad(() => api.get(route, { path }))}>
        {({ allowed_origins, allow_credentials, allowed_methods, allowed_headers, exposed_headers, max_age }) => {
          const kept = { allowed_methods, allowed_headers, exposed_headers, max_age } as Partial<
            Body<'put', typeof route>
          >;
          const save = (values: FormValues): Promise<unknown> =>
            api.put(route, {
              path,
              body: {
                ...kept,
                allowed_origins: values.list('origins'),
                allow_credentials: values.checked('credentials'),
              },
            });
          return (
            <Form action="Save origins" done="Origins saved" adminOnly onSubmit={save}>
              <TextArea
                label="Allowed origins"
                name="origins"
                defaultValue={allowed_origins.join('\n')}
                hint="One a line, such as https://app.example.com or https://*.example.com."
              />
              <Check name="credentials" label="Allow credentials" defaultChecked={allow_credentials} />
            </Form>
          );
        }}
      </Loaded>
    </Card>
  );
}
