import type { VNode } from 'preact';
import { formatNumber, plural } from '../../lib/format.js';
import { useProject } from '../../lib/project.js';
import { Card, Page } from '../../ui/layout.js';
import { Empty, Loaded } from '../../ui/states.js';
import { Table } from '../../ui/table.js';
import { Badge, NameLink, Time } from '../../ui/values.js';
import { NewWorkspaceButton } from './create.js';
import { useBlueprints, useWorkspaces } from './lists.js';

export function WorkspacesPage(): VNode {
  return (
    <Page
      title="Workspaces"
      text="Develop a schema here, then deploy it to every tenant."
      actions={<NewWorkspaceButton />}
    >
      <Card flush>
        <WorkspaceTable />
      </Card>
    </Page>
  );
}

export function WorkspaceTable(): VNode {
  const { link } = useProject();
  const blueprints = new Map(useBlueprints().data?.map((blueprint) => [blueprint.name, blueprint]));
  return (
    <Loaded from={useWorkspaces()}>
      {(workspaces) => (
        <Table
          label="Workspaces"
          rows={workspaces.map((workspace) => ({ ...workspace, blueprint: blueprints.get(workspace.name) }))}
          empty={
            <Empty
              icon="layers"
              title="No workspaces yet"
              text="A workspace holds the schema that your tenants share."
            />
          }
          columns={[
            { title: 'Workspace', cell: ({ name }) => <NameLink to={link('workspaces', name)}>{name}</NameLink> },
            { title: 'Database', style: 'minor', cell: ({ database }) => database },
            { title: 'Mode', style: 'minor', cell: ({ mode }) => (mode === 'tenant' ? 'Tenant' : 'Control') },
            { title: 'Version', cell: ({ blueprint }) => blueprint?.version ?? '–' },
            { title: 'Pending', cell: ({ blueprint }) => pending(blueprint?.undeployed_changes) },
            {
              title: 'Tenants',
              style: 'minor number',
              cell: ({ blueprint }) => (blueprint ? formatNumber(blueprint.tenant_count) : '–'),
            },
            { title: 'Created', style: 'minor number', cell: ({ created_at }) => <Time at={created_at} /> },
          ]}
        />
      )}
    </Loaded>
  );
}

function pending(changes: number | undefined): VNode | string {
  return changes ? <Badge tone="warn">{plural(changes, 'change')}</Badge> : '–';
}
