import type { VNode } from 'preact';
import type { Item } from '../../lib/api.js';
import { useProject } from '../../lib/project.js';
import { Button } from '../../ui/button.js';
import { confirm, Dialog, FormDialog, openDialog } from '../../ui/dialog.js';
import { ActionRow, Card } from '../../ui/layout.js';
import { Connection } from '../connection/connection.js';
import { RotateDialog } from '../connection/rotate.js';
import { LifespanField } from './create.js';

interface BranchProps {
  branch: Item<'/projects/{id}/branches', 'branches'>;
}

export function ConnectToBranch({ branch }: BranchProps): VNode {
  return (
    <Dialog title={`Connect to ${branch.name}`} wide>
      <Connection to={{ connection_string: branch.database_url, direct_connection_string: branch.direct_url }} />
    </Dialog>
  );
}

export function ManageBranch({ branch }: BranchProps): VNode {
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
