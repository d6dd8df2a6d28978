import { Fragment, type VNode } from 'preact';
import { collect } from '../lib/api.js';
import type { FormValues } from '../lib/form-values.js';
import { reloadIfOvertaken, useLoad } from '../lib/load.js';
import { type Project, useProject } from '../lib/project.js';
import { go, href } from '../lib/router.js';
import { AdminButton, Button, perform } from '../ui/button.js';
import { confirm, FormDialog, openDialog } from '../ui/dialog.js';
import { Field } from '../ui/fields.js';
import { Form } from '../ui/form.js';
import { ActionRow, Card, Page } from '../ui/layout.js';
import { Loaded, Notice } from '../ui/states.js';
import { unlessOrganizationAdmin } from './team/roles.js';

export function SettingsPage(): VNode {
  const { api, project: known, projects, me, path } = useProject();
  const loading = useLoad(() => api.get('/projects/{id}', { path }));
  const project = loading.data ?? known;
  const promote = (): Promise<void> =>
    perform(api.patch('/projects/{id}', { path, body: { is_default: true } }), 'This is now the default project');
  const fallback = projects.find(({ is_default }) => is_default)?.project_id ?? '';
  const remove = async (): Promise<void> => {
    const keys = (await collect(api.list('/apikeys', 'api_keys'))).filter(({ is_active }) => is_active);
    const namesOf = (wide: boolean): string =>
      keys.flatMap(({ name, scope_type }) => ((scope_type === 'organization') === wide ? name : [])).join(', ');
    confirm({
      title: `Delete ${project.name}?`,
      text: (
        <>
          <p>
            All of its tenants, workspaces and branches are destroyed, and its Data API tokens revoked. This cannot be
            undone.
          </p>
          {namesOf(false) && <p>These keys are revoked: {namesOf(false)}.</p>}
          {namesOf(true) && (
            <Notice tone="warn">
              These organization keys go on working, and move to the default project: {namesOf(true)}.
            </Notice>
          )}
        </>
      ),
      action: 'Delete project',
      confirmName: project.slug,
      done: `Deleted ${project.name}`,
      onSubmit: () => api.delete('/projects/{id}', { path }).then(() => go(href(fallback))),
    });
  };
  const kept =
    (!me.is_owner && 'Only an owner can do this') || (project.is_default && 'Make another project the default first');
  return (
    <Page title="Settings">
      <Card title="Project" text={`${project.project_id} · ${project.env} · plan ${project.plan}`}>
        <Loaded from={loading}>{(stored) => <ProjectForm project={stored} />}</Loaded>
      </Card>
      <Card flush>
        <ActionRow title="Default project" text="Where API calls go when they name no project.">
          <AdminButton
            blocked={project.is_default ? 'This is the default already' : unlessOrganizationAdmin(me)}
            onClick={promote}
          >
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

function ProjectForm({ project }: { project: Project }): VNode {
  const { api, path } = useProject();
  const save = (values: FormValues): Promise<unknown> => {
    const body = {
      name: values.text('name'),
      default_lifespan: values.text('default_lifespan'),
      max_branches: values.number('max_branches'),
      storage_quota_gib: values.number('storage_quota_gib'),
      expected_updated_at: project.updated_at,
    };
    return api.patch('/projects/{id}', { path, body }).catch(reloadIfOvertaken);
  };
  return (
    <Form action="Save" done="Project saved" adminOnly onSubmit={save}>
      <Fragment key={project.updated_at}>
        <Field label="Name" name="name" defaultValue={project.name} required />
        <div class="fields">
          <Field
            label="Lifespan of new branches"
            name="default_lifespan"
            defaultValue={project.default_lifespan}
            required
          />
          <Field
            label="Most branches"
            name="max_branches"
            type="number"
            min={1}
            defaultValue={project.max_branches}
            required
          />
          <Field
            label="Storage for branches (GiB)"
            name="storage_quota_gib"
            type="number"
            min={0}
            step="any"
            defaultValue={project.storage_quota_gib}
            required
          />
        </div>
      </Fragment>
    </Form>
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
