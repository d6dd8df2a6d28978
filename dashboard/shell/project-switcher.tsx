import type { VNode } from 'preact';
import type { FormValues } from '../lib/form-values.js';
import { plural } from '../lib/format.js';
import { type Project, useProject } from '../lib/project.js';
import { go, href } from '../lib/router.js';
import { unlessOrganizationAdmin } from '../pages/team/roles.js';
import { Button } from '../ui/button.js';
import { showKeyOnce } from '../ui/code.js';
import { closeDialog, Dialog, FormDialog, openDialog } from '../ui/dialog.js';
import { Field, Select } from '../ui/fields.js';
import { Icon } from '../ui/icon.js';
import { Badge } from '../ui/values.js';

const ENVIRONMENTS = [
  ['dev', 'Development (test)'],
  ['staging', 'Staging (test)'],
  ['prod', 'Production (live)'],
] as const;

function Environment({ project }: { project: Project }): VNode {
  return project.env === 'prod' ? <Badge tone="warn">Live</Badge> : <Badge tone="info">Test</Badge>;
}

export function ProjectSwitcher(): VNode {
  const { project } = useProject();
  return (
    <button
      type="button"
      class="button switcher"
      title={`${project.name}, in ${project.organization_name}`}
      aria-haspopup="dialog"
      onClick={() => openDialog(<ProjectList />)}
    >
      <span class="unseen">Switch project: </span>
      <span class="clip">{project.name}</span>
      <Environment project={project} />
      <Icon name="choose" />
    </button>
  );
}

function ProjectList(): VNode {
  const { project: current, projects, me } = useProject();
  const liveFirst = projects.toSorted((a, b) => Number(b.env === 'prod') - Number(a.env === 'prod'));
  const organizations = new Map([current, ...projects].map((one) => [one.organization_id, one.organization_name]));
  return (
    <Dialog title="Switch project">
      <div class="stack">
        {[...organizations].map(([id, name]) => (
          <nav key={id} class="choices" aria-label={name}>
            <h3 class="clip">{name}</h3>
            {liveFirst
              .filter(({ organization_id }) => organization_id === id)
              .map((project) => (
                <a
                  key={project.project_id}
                  href={href(project.project_id)}
                  aria-current={project.project_id === current.project_id}
                  onClick={closeDialog}
                >
                  <span class="clip">
                    {project.name}
                    <small>
                      {project.project_id} · {project.env} · {plural(project.tenants, 'tenant')}
                      {project.is_default && ' · default'}
                    </small>
                  </span>
                  <Environment project={project} />
                </a>
              ))}
          </nav>
        ))}
        <Button icon="plus" blocked={unlessOrganizationAdmin(me)} onClick={() => openDialog(<NewProject />)}>
          New project
        </Button>
      </div>
    </Dialog>
  );
}

function NewProject(): VNode {
  const { api, project } = useProject();
  const create = async (values: FormValues): Promise<void> => {
    const made = await api.post('/projects', {
      body: { name: values.text('name'), env: values.text<Project['env']>('env') },
    });
    go(href(made.project_id));
    showKeyOnce(`The first API key of ${made.name}`, made);
  };
  return (
    <FormDialog title="New project" action="Create project" onSubmit={create}>
      <Field label="Name" name="name" hint={`In ${project.organization_name}.`} required />
      <Select
        label="Environment"
        name="env"
        options={ENVIRONMENTS}
        hint="It never changes. Live and test keys do not work in each other’s projects."
      />
    </FormDialog>
  );
}
