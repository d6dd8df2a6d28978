import type { VNode } from 'preact';
import type { Item } from '../../lib/api.js';
import { formatMoment, formatSize } from '../../lib/format.js';
import { usePages } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { AdminButton, Button } from '../../ui/button.js';
import { confirm, Dialog, FormDialog, openDialog } from '../../ui/dialog.js';
import { ActionRow, Card, Page } from '../../ui/layout.js';
import { Empty } from '../../ui/states.js';
import { PagedTable } from '../../ui/table.js';
import { Badge, isInProgress, Status, Time } from '../../ui/values.js';
import { Connection } from '../connection/connection.js';
import { RotateDialog } from '../connection/rotate.js';
import { LifespanField, NewBranch } from './create.js';

function describeSource(from: Record<string, string>): string {
  if (from.backup) return 'a backup';
  if (!from.tenant) return Object.entries(from).flat().join(' ') || '–';
  return `tenant ${from.tenant} (${from.blueprint})${from.timestamp ? ` at ${formatMoment(from.timestamp)}` : ''}`;
}

export function BranchesPage(): VNode {
  const { api, path } = useProject();
  const pages = usePages(
    (query) => api.get('/projects/{id}/branches', { path, query }),
    [],
    ({ branches }) => branches.some(({ status }) => isInProgress(status)) && 1000,
  );
  const create = (
    <AdminButton kind="primary" icon="plus" onClick={() => openDialog(<NewBranch />)}>
      New branch
    </AdminButton>
  );
  return (
    <Page
      title="Branches"
      text="Full copies of a database to try things on. Each is deleted when its time is up."
      actions={create}
    >
      <Card flush>
        <PagedTable
          label="Branches"
          pages={pages}
          rows={(page) => page.branches}
          empty={<Empty icon="branch" title="No branches yet" />}
          columns={[
            {
              title: 'Branch',
              cell: (branch) => (
                <>
                  <strong>{branch.name}</strong> {branch.over_quota && <Badge tone="warn">Over quota</Badge>}
                  {branch.last_error && <small class="wrap">{branch.last_error}</small>}
                </>
              ),
            },
            { title: 'Status', cell: ({ status }) => <Status of={status} /> },
            {
              title: 'Copied from',
              style: 'minor',
              cell: ({ from }) => describeSource(from ?? {}),
            },
            { title: 'Size', style: 'minor number', cell: ({ storage_bytes }) => formatSize(storage_bytes) },
            { title: 'Expires', style: 'minor', cell: ({ expires_at }) => <Time at={expires_at} /> },
            {
              title: 'Actions',
              style: 'actions',
              cell: (branch) => (
                <>
                  <Button onClick={() => openDialog(<ConnectToBranch branch={branch} />)}>Connect</Button>
                  <AdminButton
                    icon="sliders"
                    label={`Manage ${branch.name}`}
                    onClick={() => openDialog(<ManageBranch branch={branch} />)}
                  />
                </>
              ),
            },
          ]}
        />
      </Card>
    </Page>
  );
}

interface BranchProps {
  branch: Item<'/projects/{id}/branches', 'branches'>;
}

function ConnectToBranch({ branch }: BranchProps): VNode {
  return (
    <Dialog title={`Connect to ${branch.name}`} wide>
      <Connection to={{ connection_string: branch.database_url, direct_connection_string: branch.direct_url }} />
    </Dialog>
  );
}

function ManageBranch({ branch }: BranchProps): VNode {
  const { api, project } = useProject();
  const { name } = branch;
  const path = { id: project.project_id, name };
  const blocked = branch.protected && 'This branch is protected';
  const extend = (): void =>
    openDialog(
      <FormDialog
        title={`Change the lifespan of ${name}`}
        action="Save"
        done="Lifespan changed"
        onSubmit={(values) =>
          api.patch('/projects/{id}/branches/{name}', { path, body: { lifespan: values.text('lifespan') } })
        }
      >
        <LifespanField value={branch.lifespan} />
      </FormDialog>,
    );
  const rotate = (): void =>
    openDialog(
      <RotateDialog
        name={name}
        rotate={(body) => api.post('/projects/{id}/branches/{name}/rotate-password', { path, body })}
      />,
    );
  const reset = (): void =>
    confirm({
      title: `Reset ${name}?`,
      text: 'It becomes a fresh copy of its source. All that was changed in it is lost.',
      action: 'Reset branch',
      done: `Reset ${name}`,
      onSubmit: () => api.post('/projects/{id}/branches/{name}/reset', { path }),
    });
  const remove = (): void =>
    confirm({
      title: `Delete ${name}?`,
      text: 'Its database is destroyed. This cannot be undone.',
      action: 'Delete branch',
      done: `Deleted ${name}`,
      onSubmit: () => api.delete('/projects/{id}/branches/{name}', { path }),
    });
  return (
    <Dialog title={`Manage ${name}`} wide>
      <Card flush>
        <ActionRow title="Lifespan" text={`Now ${branch.lifespan}.`}>
          <Button blocked={blocked} onClick={extend}>
            Change lifespan
          </Button>
        </ActionRow>
        <ActionRow title="Passwords" text="Replace those in its connection strings.">
          <Button onClick={rotate}>Rotate passwords</Button>
        </ActionRow>
        <ActionRow title="Reset" text="Copy its source again.">
          <Button blocked={blocked} onClick={reset}>
            Reset
          </Button>
        </ActionRow>
        <ActionRow title="Delete" text="Destroy its database now.">
          <Button kind="danger" blocked={blocked} onClick={remove}>
            Delete
          </Button>
        </ActionRow>
      </Card>
    </Dialog>
  );
}
