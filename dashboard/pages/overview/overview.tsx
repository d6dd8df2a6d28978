import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { formatNumber, formatSize } from '../../lib/format.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { Card, Page, Stats } from '../../ui/layout.js';
import { Loaded } from '../../ui/states.js';
import { DeploymentTable } from '../deployments/list.js';
import { NewTenantButton } from '../tenants/create.js';
import { WorkspaceTable } from '../workspaces/list.js';
import { FirstRun } from './first-run.js';

const RECENT = 5;

export function OverviewPage(): VNode {
  const { api, path } = useProject();
  return (
    <Loaded from={useLoad(() => api.get('/projects/{id}', { path }))}>
      {({ tenants, workspaces, branch_count, storage_used_gib }) => (
        <Overview
          startsEmpty={tenants === 0}
          figures={{
            Tenants: formatNumber(tenants),
            Workspaces: formatNumber(workspaces),
            Branches: formatNumber(branch_count),
            'Branch storage': formatSize(Math.round(storage_used_gib * 2 ** 30)),
          }}
        />
      )}
    </Loaded>
  );
}

function Overview({ startsEmpty, figures }: { startsEmpty: boolean; figures: Record<string, string> }): VNode {
  const { project, me, link } = useProject();
  // The guide's last step comes after the first tenant, so it stays until the page is left.
  const [guided] = useState(startsEmpty && me.role === 'admin');
  if (guided) return <FirstRun />;
  return (
    <Page title={project.name} text={<code>{project.project_id}</code>} actions={<NewTenantButton />}>
      <Stats figures={figures} />
      <Card title="Workspaces" flush>
        <WorkspaceTable />
      </Card>
      <Card title="Recent deployments" actions={<a href={link('deployments')}>See all</a>} flush>
        <DeploymentTable only={RECENT} />
      </Card>
    </Page>
  );
}
