import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { formatMoment, formatNumber, sentenceCase } from '../../lib/format.js';
import { useLoad, usePages } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { AdminButton, perform } from '../../ui/button.js';
import { Code } from '../../ui/code.js';
import { confirm } from '../../ui/dialog.js';
import { Segments } from '../../ui/filters.js';
import { Card, Page, Stats } from '../../ui/layout.js';
import { Empty, Loaded, Warnings } from '../../ui/states.js';
import { PagedTable } from '../../ui/table.js';
import { NameLink, Status, Time } from '../../ui/values.js';
import { type Deployment, FleetBar, isUnderWay } from './progress.js';

const POLL_MS = 750;
const OUTCOMES = [
  ['', 'All'],
  ['failed', 'Failed'],
  ['pending', 'Waiting'],
  ['deferred', 'Deferred'],
  ['skipped', 'Skipped'],
  ['completed', 'Completed'],
] as const;

export function DeploymentPage({ id }: { id: string }): VNode {
  const { api } = useProject();
  const loading = useLoad(
    () => api.get('/deployments/{job_id}', { path: { job_id: id } }),
    [],
    (job) => isUnderWay(job) && POLL_MS,
  );
  const { data } = loading;
  return (
    <Page
      parent="deployments"
      title={data ? `${data.blueprint_id} ${data.version}` : 'Deployment'}
      badge={data && <Status of={data.status} />}
      text={
        data && `${data.dry_run ? 'A dry run, which changes nothing. ' : ''}Started ${formatMoment(data.created_at)}.`
      }
      actions={data && <Steering job={data} />}
    >
      <Loaded from={loading}>
        {(job) => (
          <>
            <Warnings warnings={job.warnings} />
            <Card title="Progress" actions={<span class="muted">{job.progress_display}</span>}>
              <FleetBar of={job} />
            </Card>
            <Stats
              figures={{
                Completed: formatNumber(job.completed_tenants),
                Failed: formatNumber(job.failed_tenants),
                Deferred: formatNumber(job.deferred_tenants),
                Skipped: formatNumber(job.skipped_tenants),
                Waiting: formatNumber(
                  job.total_tenants -
                    job.completed_tenants -
                    job.failed_tenants -
                    job.deferred_tenants -
                    job.skipped_tenants,
                ),
              }}
            />
            <Outcomes job={job} />
            <Commands job={job} />
          </>
        )}
      </Loaded>
    </Page>
  );
}

function Steering({ job }: { job: Deployment }): VNode | null {
  const { api } = useProject();
  const path = { job_id: job.job_id };
  const cancel = (): void =>
    confirm({
      title: 'Stop this deployment?',
      text: 'Tenants that have the version keep it. You can retry for the others later.',
      action: 'Stop deployment',
      onSubmit: () => api.post('/deployments/{job_id}/cancel', { path }),
    });
  if (isUnderWay(job)) return <AdminButton onClick={cancel}>Stop deployment</AdminButton>;
  if (job.status === 'completed' || (job.run && !job.dry_run)) return null;
  return (
    <AdminButton
      kind="primary"
      onClick={() => perform(api.post('/deployments/{job_id}/retry', { path }), 'Trying again')}
    >
      Retry
    </AdminButton>
  );
}

/** What only the command line can do. */
function Commands({ job }: { job: Deployment }): VNode | null {
  if (isUnderWay(job) || job.dry_run) return null;
  return (
    <>
      {job.run && job.status !== 'completed' && (
        <Card title="Retry" text="It runs a command of yours on each tenant.">
          <Code label="retry command" text={`tenantry deployments retry ${job.job_id} --run '<command>'`} />
        </Card>
      )}
      {job.backup && (
        <Card title="Undo" text="Takes every tenant back to its backup from just before. Later writes are lost.">
          <Code label="undo command" text={`tenantry deployments undo ${job.job_id}`} />
        </Card>
      )}
    </>
  );
}

function Outcomes({ job }: { job: Deployment }): VNode {
  const { api, link } = useProject();
  const [chosen, choose] = useState<string>();
  // Among thousands of tenants, the failures would otherwise be pages away.
  const outcome = chosen ?? (job.failed_tenants > 0 ? 'failed' : '');
  const status = (outcome || undefined) as 'failed' | undefined;
  const pages = usePages(
    (page) => api.get('/deployments/{job_id}/tenants', { path: { job_id: job.job_id }, query: { ...page, status } }),
    [outcome, job.status],
    () => isUnderWay(job) && POLL_MS,
  );
  return (
    <Card
      title="Tenants"
      actions={<Segments label="Outcome" options={OUTCOMES} value={outcome} onChange={choose} />}
      flush
    >
      <PagedTable
        label="Tenants"
        pages={pages}
        rows={(page) => page.tenants}
        empty={<Empty icon="database" title="No tenants here" />}
        columns={[
          {
            title: 'Tenant',
            cell: ({ tenant_id }) => <NameLink to={link('tenants', tenant_id)}>{tenant_id}</NameLink>,
          },
          { title: 'Status', cell: (turn) => <Status of={turn.status} /> },
          {
            title: 'Details',
            style: 'fill',
            cell: (turn) =>
              turn.error ??
              (turn.skip_reason
                ? `${sentenceCase(turn.skip_reason)}.`
                : turn.status === 'deferred' && 'Catches up once it is resumed, restored or moved.'),
          },
          {
            title: 'Finished',
            style: 'minor number',
            cell: ({ finished_at }) => finished_at && <Time at={finished_at} />,
          },
        ]}
      />
    </Card>
  );
}
