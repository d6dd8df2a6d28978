import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { collect } from '../../lib/api.js';
import type { FormValues } from '../../lib/form-values.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { FormDialog } from '../../ui/dialog.js';
import { Check, Field, Select } from '../../ui/fields.js';
import { TenantIdField } from '../../ui/tenant-id-field.js';
import { useWorkspaces } from '../workspaces/lists.js';

export function LifespanField({ value }: { value: string }): VNode {
  return (
    <Field label="Lifespan" name="lifespan" defaultValue={value} hint="Such as 90m, 7d, 1y or forever." required />
  );
}

export function NewBranch(): VNode {
  const { api, project, path } = useProject();
  const branches = useLoad(() => collect(api.list('/projects/{id}/branches', 'branches', { path }))).data ?? [
    { name: 'main' },
  ];
  const workspaces = useWorkspaces().data ?? [];
  const [source, setSource] = useState('branch:main');
  const [kind = '', name] = source.split(':');
  const sources = [
    ...branches.map(({ name }) => [`branch:${name}`, `Branch ${name}`] as const),
    ...workspaces.map(({ name }) => [`workspace:${name}`, `Workspace ${name}`] as const),
    ...workspaces.flatMap(({ blueprint }) =>
      blueprint ? [[`blueprint:${blueprint}`, `A tenant of ${blueprint}`] as const] : [],
    ),
  ];
  const create = (values: FormValues): Promise<unknown> => {
    const time = values.optional('time');
    const from = {
      [kind]: name,
      tenant: values.optional('tenant_id'),
      timestamp: time && new Date(time).toISOString(),
    };
    const body = {
      name: values.text('name'),
      lifespan: values.text('lifespan'),
      from,
      schema_only: values.checked('schema_only'),
    };
    return api.post('/projects/{id}/branches', { path, body });
  };
  return (
    <FormDialog title="New branch" action="Create branch" onSubmit={create}>
      <Field label="Name" name="name" placeholder="try-new-index" required />
      <Select label="Copy from" options={sources} value={source} onChange={setSource} />
      {kind === 'blueprint' && <TenantIdField />}
      {kind === 'blueprint' && (
        <Field
          label="As it was at"
          name="time"
          type="datetime-local"
          step={1}
          hint="In your zone, for a tenant on a dedicated server. Leave it empty for now."
        />
      )}
      <LifespanField value={project.default_lifespan} />
      <Check name="schema_only" label="Schema only" hint="Copy no rows." />
    </FormDialog>
  );
}

/** For one of the databases in a tenant's backup. */
export function BranchFromBackup({ dumps }: { dumps: { storage_path: string; blueprint: string }[] }): VNode {
  const { api, project, path } = useProject();
  const [backup, setBackup] = useState(dumps[0]?.storage_path);
  const databases = dumps.map(({ storage_path, blueprint }) => [storage_path, blueprint] as const);
  const create = async (values: FormValues): Promise<void> => {
    const body = { name: values.text('name'), lifespan: values.text('lifespan'), from: { backup } };
    await api.post('/projects/{id}/branches', { path, body });
  };
  return (
    <FormDialog title="Open as a branch" action="Create branch" done="It is listed under Branches" onSubmit={create}>
      <p class="muted">A copy of this backup, to fetch rows from. The tenant is not touched.</p>
      <Field label="Name" name="name" placeholder="lost-orders" required />
      {dumps.length > 1 && <Select label="Database" options={databases} value={backup} onChange={setBackup} />}
      <LifespanField value={project.default_lifespan} />
    </FormDialog>
  );
}
