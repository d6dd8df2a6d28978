import { Fragment, type VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Body, Reply } from '../lib/api.js';
import type { FormValues } from '../lib/form-values.js';
import { reloadIfOvertaken, useLoad } from '../lib/load.js';
import { type Project, useProject } from '../lib/project.js';
import { confirm } from '../ui/dialog.js';
import { Check, FieldGroup, TextArea } from '../ui/fields.js';
import { Form } from '../ui/form.js';
import { Card, Page } from '../ui/layout.js';
import { Loaded, Warnings } from '../ui/states.js';
import { toast } from '../ui/toast.js';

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
  const loading = useLoad(() => api.get('/projects/{id}', { path }));
  // After a save the form shows what is stored, even where that is what was stored before.
  const [saves, setSaves] = useState(0);
  const save = async (values: FormValues): Promise<void> => {
    const body = {
      network_mode: values.text<Project['network_mode']>('mode'),
      allowed_cidrs: values.list('allowed_cidrs'),
      expected_updated_at: loading.data?.updated_at,
    };
    const send = (dry_run: boolean): Promise<Reply<'patch', '/projects/{id}'>> =>
      api.patch('/projects/{id}', { path, body: { ...body, dry_run } }).catch(reloadIfOvertaken);
    const store = async (): Promise<void> => {
      await send(false);
      setSaves(saves + 1);
      toast('Network rules saved');
    };
    const { warnings } = await send(true);
    if (warnings.length === 0) return store();
    confirm({
      title: 'Save these rules?',
      text: <Warnings warnings={warnings} />,
      action: 'Save anyway',
      onSubmit: store,
    });
  };
  return (
    <Card
      title="Database connections"
      text="These rules do not cover HTTP: the API, this dashboard and the Data API answer a valid credential from any address."
    >
      <Loaded from={loading}>
        {({ network_mode, allowed_cidrs, updated_at }) => (
          <Form action="Save rules" adminOnly onSubmit={save}>
            <Fragment key={`${updated_at} ${saves}`}>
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
                name="allowed_cidrs"
                defaultValue={allowed_cidrs.join('\n')}
                hint="One address or CIDR range a line, such as 203.0.113.0/24."
              />
            </Fragment>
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
        {({
          allowed_origins,
          allow_credentials,
          allowed_methods,
          allowed_headers,
          exposed_headers,
          max_age,
          updated_at,
        }) => {
          const kept = { allowed_methods, allowed_headers, exposed_headers, max_age } as Partial<
            Body<'put', typeof route>
          >;
          const save = (values: FormValues): Promise<unknown> => {
            const edited = {
              allowed_origins: values.list('allowed_origins'),
              allow_credentials: values.checked('credentials'),
            };
            return api
              .put(route, { path, body: { ...kept, ...edited, expected_updated_at: updated_at } })
              .catch(reloadIfOvertaken);
          };
          return (
            <Form action="Save origins" done="Origins saved" adminOnly onSubmit={save}>
              <Fragment key={updated_at}>
                <TextArea
                  label="Allowed origins"
                  name="allowed_origins"
                  defaultValue={allowed_origins.join('\n')}
                  hint="One a line, such as https://app.example.com or https://*.example.com."
                />
                <Check name="credentials" label="Allow credentials" defaultChecked={allow_credentials} />
              </Fragment>
            </Form>
          );
        }}
      </Loaded>
    </Card>
  );
}
