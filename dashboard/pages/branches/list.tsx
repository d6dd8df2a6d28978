import type { VNode } from 'preact';
import { formatMoment, formatSize } from '../../lib/format.js';
import { usePages } from '../../lib/pages.js';
import { useProject } from '../../lib/project.js';
import { AdminButton, Button } from '../../ui/button.js';
import { openDialog } from '../../ui/dialog.js';
import { Card, Page } from '../../ui/layout.js';
import { Empty } from '../../ui/states.js';
import { PagedTable } from '../../ui/table.js';
import { Badge, isInProgress, Status, Time } from '../../ui/values.js';
import { NewBranch } from './create.js';
import { ConnectToBranch, ManageBranch } from './manage.js';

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
