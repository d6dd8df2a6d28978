import type { VNode } from 'preact';
import type { FormValues } from '../lib/form-values.js';
import { useProject } from '../lib/project.js';
import { go, href } from '../lib/router.js';
import { AdminButton, Button, perform } from '../ui/button.js';
import { confirm, FormDialog, openDialog } from '../ui/dialog.js';
import { Field } from '../ui/fields.js';
import { Form } from '../ui/form.js';
import { ActionRow, Card, Page } from '../ui/layout.js';

export function SettingsPage(): VNode {
  const { api, project, projects, me, path } = useProject();
  const save = (values: FormValues): Promise<unknown> => {
    const body = {
      name: values.text('name'),
      default_lifespan: values.text('lifespan'),
      max_branches: values.number('branches'),
      storage_quota_gib: values.number('quota'),
    };
    return api.patch('/projects/{id}', { path, body });
  };
  const promote = (): Promise<void> =>
    perform(api.patch('/projects/{id}', { path, body: { is_default: true } }), 'This is now the default project');
  const fallback = projects.find(({ is_default }) => is_default)?.project_id ?? '';
  const remove = (): void =>
    confirm({
      title: `Delete ${project.name}?`,
      text: 'All of its tenants, workspaces and branches are destroyed, and its keys revoked. This cannot be undone.',
      action: 'Delete project',
      confirmName: project.slug,
      done: `Deleted ${project.name}`,
      onSubmit: () => api.delete('/projects/{id}', { path }).then(() => go(href(fallback))),
    });
  const kept =
    (!me.is_owner && 'Only an owner can do this') || (project.is_default && 'Make another project the default first');
  return (
    <Page title="Settings">
      <Card title="Project" text={`${project.project_id} · ${project.env} · plan ${project.plan}`}>
        <Form action="Save" done="Project saved" adminOnly onSubmit={save}>
          <Field label="Name" name="name" defaultValue={project.name} required />
          <div class="fields">
            <Field label="Lifespan of new branches" name="lifespan" defaultValue={project.default_lifespan} required />
            <Field
              label="Most branches"
              name="branches"
              type="number"
              min={1}
              defaultValue={project.max_branches}
              required
            />
            <Field
              label="Storage for branches (GiB)"
              name="quota"
              type="number"
              min={0}
              step="any"
              defaultValue={project.storage_quota_gib}
              required
            />
          </div>
        </Form>
      </Card>
      <Card flush>
        <ActionRow title="Default project" text="Where API calls go when they name no project.">
          <AdminButton blocked={project.is_default && 'This is the default already'} onClick={promote}>
            Make default
          </AdminButton>
        </ActionRow>
        <ActionRow title="Delete this project" text={kept ? `${kept}.` : 'Destroy all of its databases.'}>
          <Button kind="danger" blocked={kept} onClick={remove}>
            Delete project
          </Button>
        </ActionRow>
      </Card>
      <Card flush>
        <ActionRow title="Your password" text={`You are logged in as ${me.email}.`}>
          <Button onClick={() => openDialog(<ChangePassword />)}>Change password</Button>
        </ActionRow>
      </Card>
    </Page>
  );
}

function ChangePassword(): VNode {
  const { api } = useProject();
  const change = (values: FormValues): Promise<unknown> =>
    api.post('/change-password', {
      body: { current_password: values.raw('current'), new_password: values.raw('new') },
    });
  return (
    <FormDialog title="Change your password" action="Change password" done="Password changed" onSubmit={change}>
      <Field label="Current password" name="current" type="password" autocomplete="current-password" required />
      <Field
        label="New password"
        name="new"
        type="password"
        autocomplete="new-password"
        hint="At least 8 characters. Your other logins end."
        required
      />
    </FormDialog>
  );
}
