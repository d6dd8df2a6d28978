import type { ComponentChildren, VNode } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import type { Client, Reply } from '../../lib/api.js';
import type { FormValues } from '../../lib/form-values.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { Form } from '../../ui/form.js';
import { Icon } from '../../ui/icon.js';
import { Card, Page } from '../../ui/layout.js';
import { Loaded } from '../../ui/states.js';
import { TenantIdField } from '../../ui/tenant-id-field.js';
import { Connection } from '../connection/connection.js';
import { readWorkspace, WorkspaceFields } from '../workspaces/create.js';
import { importSchema, SchemaSourceFields } from '../workspaces/import.js';

interface Progress {
  blueprint?: Reply<'get', '/blueprints'>['blueprints'][number];
  tenant?: Reply<'get', '/tenants/{id}'>;
}

async function readProgress(api: Client): Promise<Progress> {
  const query = { limit: 1 };
  const [{ blueprints }, { tenants }] = await Promise.all([
    api.get('/blueprints', { query }),
    api.get('/tenants', { query }),
  ]);
  const id = tenants[0]?.tenant_id;
  return { blueprint: blueprints[0], tenant: id ? await api.get('/tenants/{id}', { path: { id } }) : undefined };
}

export function FirstRun(): VNode {
  const { api } = useProject();
  return (
    <Page title="Get started" text="A few steps to a database for your first customer.">
      <Card flush>
        <Loaded from={useLoad(() => readProgress(api))}>{(progress) => <Steps {...progress} />}</Loaded>
      </Card>
    </Page>
  );
}

function Steps({ blueprint, tenant }: Progress): VNode {
  const { api, link } = useProject();
  const [skipped, setSkipped] = useState(false);
  const name = blueprint?.name ?? '';
  const hasSchema = skipped || (blueprint && blueprint.ddl_statements + blueprint.undeployed_changes > 0);
  const current = tenant ? 4 : hasSchema ? 3 : blueprint ? 2 : 1;
  const connection = tenant?.databases[0]?.connection;
  const createWorkspace = (values: FormValues): Promise<unknown> =>
    api.post('/workspaces', { body: { ...readWorkspace(values), mode: 'tenant' } });
  const createTenant = (values: FormValues): Promise<unknown> =>
    api.post('/tenants', { body: { tenant_id: values.text('tenant_id'), databases: [{ blueprint: name }] } });
  return (
    <ol class="steps">
      <Step number={1} current={current} title="Create a workspace" text="The database where you develop your schema.">
        <Form action="Create workspace" onSubmit={createWorkspace}>
          <WorkspaceFields />
        </Form>
      </Step>
      <Step
        number={2}
        current={current}
        title="Give it a schema"
        text="Every tenant gets these tables. You can change them later."
      >
        <Form action="Add schema" onSubmit={(values) => importSchema(api, name, values)}>
          <SchemaSourceFields />
        </Form>
        <p class="muted">
          Or <a href={link('workspaces', name, 'connect')}>connect your migration tool</a>, or{' '}
          <button type="button" class="link" onClick={() => setSkipped(true)}>
            skip this step
          </button>
          .
        </p>
      </Step>
      <Step number={3} current={current} title="Create a tenant" text="One customer, with a database of their own.">
        <Form action="Create tenant" onSubmit={createTenant}>
          <TenantIdField />
        </Form>
      </Step>
      <Step
        number={4}
        current={current}
        title="Connect"
        text={`Any ${blueprint?.database_type ?? 'database'} client works. This password reaches only this tenant.`}
      >
        {connection && <Connection to={connection} />}
        <div class="row">
          <a class="button primary" href={link('tenants', tenant?.tenant_id ?? '')}>
            Open {tenant?.tenant_id}
          </a>
        </div>
      </Step>
    </ol>
  );
}

interface StepProps {
  number: number;
  current: number;
  title: string;
  text: string;
  children: ComponentChildren;
}

function Step({ number, current, title, text, children }: StepProps): VNode {
  const heading = useRef<HTMLHeadingElement>(null);
  // The form of the step before took the focus with it when it left.
  useEffect(() => {
    if (number === current && document.activeElement === document.body) heading.current?.focus();
  }, [current]);
  return (
    <li aria-current={number === current ? 'step' : undefined}>
      <span class="step-mark">{number < current ? <Icon name="check" /> : number}</span>
      <div class="stack">
        <div>
          <h2 ref={heading} class="step-title" tabIndex={-1}>
            {title}
          </h2>
          <p class="muted">{text}</p>
        </div>
        {number === current && children}
      </div>
    </li>
  );
}
