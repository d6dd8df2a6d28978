import type { VNode } from 'preact';
import { usePages } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { Card } from '../../ui/layout.js';
import { Empty } from '../../ui/states.js';
import { PagedTable } from '../../ui/table.js';
import { NameLink, Status, Time } from '../../ui/values.js';
import type { TenantProps } from './tenant.js';

export function TenantDeployments({ tenant }: TenantProps): VNode {
  const { api, link } = useProject();
  const pages = usePages((query) => api.get('/tenants/{id}/deployments', { path: { id: tenant.tenant_id }, query }));
  return (
    <Card flush>
      <PagedTable
        label="Deployments"
        pages={pages}
        rows={(page) => page.deployments}
        empty={
          <Empty icon="deploy" title="No deployments yet" text="It still has the version that it was created with." />
        }
        columns={[
          {
            title: 'Version',
            cell: ({ job_id, blueprint_id, version }) => (
              <NameLink to={link('deployments', job_id)}>{`${blueprint_id} ${version}`}</NameLink>
            ),
          },
          { title: 'Status', cell: (turn) => <Status of={turn.status} /> },
          { title: 'Error', style: 'fill', cell: (turn) => turn.error },
          { title: 'Started', style: 'minor number', cell: (turn) => <Time at={turn.created_at} /> },
        ]}
      />
    </Card>
  );
}
