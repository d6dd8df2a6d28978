import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { useProject } from '../../lib/project.js';
import { go } from '../../lib/router.js';
import { AdminButton } from '../../ui/button.js';
import { FormDialog, openDialog } from '../../ui/dialog.js';
import { Check, Field, FieldGroup } from '../../ui/fields.js';

export function WorkspaceNameField(): VNode {
  const hint = 'Up to 31 lower-case letters, digits and _. A letter first.';
  return <Field label="Workspace name" name="name" placeholder="shop" hint={hint} required />;
}

export function NewWorkspaceButton(): VNode {
  const { api, link } = useProject();
  const create = async (values: FormValues): Promise<void> => {
    const body = { name: values.text('name'), mode: values.text<'tenant' | 'control'>('mode') };
    go(link('workspaces', (await api.post('/workspaces', { body })).name));
  };
  const dialog = (
    <FormDialog title="New workspace" action="Create workspace" onSubmit={create}>
      <WorkspaceNameField />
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
