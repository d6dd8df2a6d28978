import type { VNode } from 'preact';
import type { Body } from '../../lib/api.js';
import type { FormValues } from '../../lib/form-values.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { go } from '../../lib/router.js';
import { AdminButton } from '../../ui/button.js';
import { FormDialog, openDialog } from '../../ui/dialog.js';
import { Check, Field, FieldGroup, Select } from '../../ui/fields.js';

type NewWorkspace = Body<'post', '/workspaces'>;

export function WorkspaceFields(): VNode {
  const { api } = useProject();
  const engines = useLoad(() => api.get('/engines')).data?.engines ?? [];
  const hint = 'Up to 31 lower-case letters, digits and _. A letter first.';
  return (
    <>
      <Field label="Workspace name" name="name" placeholder="shop" hint={hint} required />
      {engines.length > 1 && (
        <Select
          label="Database"
          name="database"
          options={engines.map(({ database, available }) => [
            database,
            available ? database : `${database} (not installed)`,
          ])}
        />
      )}
    </>
  );
}

export function readWorkspace(values: FormValues): Omit<NewWorkspace, 'mode'> {
  return { name: values.text('name'), database: values.optional('database') as NewWorkspace['database'] };
}

export function NewWorkspaceButton(): VNode {
  const { api, link } = useProject();
  const create = async (values: FormValues): Promise<void> => {
    const body = { ...readWorkspace(values), mode: values.text<'tenant' | 'control'>('mode') };
    go(link('workspaces', (await api.post('/workspaces', { body })).name));
  };
  const dialog = (
    <FormDialog title="New workspace" action="Create workspace" onSubmit={create}>
      <WorkspaceFields />
      <FieldGroup label="Mode">
        <Check
          radio
          name="mode"
          value="tenant"
          defaultChecked
          label="Tenant"
          hint="Its schema is versioned, and deployed to tenants."
        />
        <Check
          radio
          name="mode"
          value="control"
          label="Control"
          hint="A plain database, for data that belongs to no one tenant."
        />
      </FieldGroup>
    </FormDialog>
  );
  return (
    <AdminButton kind="primary" icon="plus" onClick={() => openDialog(dialog)}>
      New workspace
    </AdminButton>
  );
}
