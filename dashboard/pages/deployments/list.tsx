import type { VNode } from 'preact';
import { formatNumber } from '../../lib/format.js';
import { usePages } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { Card, Page } from '../../ui/layout.js';
import { Empty } from '../../ui/states.js';
import { PagedTable } from '../../ui/table.js';
import { Badge, NameLink, Status, Time } from '../../ui/values.js';
import { FleetBar, isUnderWay } from './progress.js';

export function DeploymentsPage(): VNode {
  return (
    <Page title="Deployments" text="Each one takes a version of a schema across your tenants.">
      <Card flush>
        <DeploymentTable />
      </Card>
    </Page>
  );
}

/** With `only`, just that many of the newest. */
export function DeploymentTable({ blueprint, only }: { blueprint?: string; only?: number }): VNode {
  const { api, link } = useProject();
  const pages = usePages(
    ({ limit, cursor }) =>
      api.get('/deployments', { query: { limit: only ?? limit, cursor, blueprint_id: blueprint } }),
    [],
    ({ jobs }) => (jobs.some(isUnderWay) ? 1000 : 15_000),
  );
  return (
    <PagedTable
      label="Deployments"
      pages={only ? { ...pages, next: undefined } : pages}
      rows={(page) => page.jobs}
      empty={
        <Empty
          icon="deploy"
          title="No deployments yet"
          text="Change the schema in a workspace, then press Deploy there."
        />
      }
      columns={[
        {
          title: 'Version',
          cell: (job) => (
            <>
              <NameLink to={link('deployments', job.job_id)}>{`${job.blueprint_id} ${job.version}`}</NameLink>{' '}
              {job.dry_run && <Badge>Dry run</Badge>}
            </>
          ),
        },
        { title: 'Status', cell: (job) => <Status of={job.status} /> },
        { title: 'Progress', style: 'minor', cell: (job) => <FleetBar of={job} /> },
        {
          title: 'Tenants',
          style: 'number',
          cell: (job) => `${formatNumber(job.completed_tenants)} of ${formatNumber(job.total_tenants)}`,
        },
        { title: 'Started', style: 'minor number', cell: (job) => <Time at={job.created_at} /> },
      ]}
    />
  );
}
