import type { VNode } from 'preact';
import { formatRelative } from '../../lib/format.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { Icon } from '../../ui/icon.js';
import { Page, Tabs } from '../../ui/layout.js';
import { Loaded, Notice } from '../../ui/states.js';
import { isInProgress, Status } from '../../ui/values.js';
import { TenantBackups } from './backups.js';
import { TenantDeployments } from './deployments.js';
import { TenantLogs } from './logs.js';
import { TenantManagement } from './manage.js';
import { TenantOverview } from './overview.js';
import { ISOLATION, shownStatus, type Tenant } from './tenant.js';

export function TenantPage({ id, tab }: { id: string; tab?: string }): VNode {
  const { api, link } = useProject();
  const loading = useLoad(
    () => api.get('/tenants/{id}', { path: { id } }),
    [],
    ({ status }) => (isInProgress(status) ? 1000 : 15_000),
  );
  const { data } = loading;
  const first = data?.databases[0];
  return (
    <Page
      parent="tenants"
      title={id}
      badge={data && <Status of={shownStatus(data)} />}
      text={data?.databases.map(describe).join('; ')}
      actions={
        first?.connection && (
          <a class="button" href={`${link('sql')}?on=tenant&workspace=${first.blueprint}&tenant=${id}`}>
            <Icon name="terminal" /> Run SQL
          </a>
        )
      }
    >
      <Loaded from={loading}>
        {(tenant) => (
          <>
            {tenant.verify_error && !tenant.last_error?.includes(tenant.verify_error) && (
              <Notice tone="bad">A backup could not be restored on trial: {tenant.verify_error}</Notice>
            )}
            {tenant.last_error && <Notice tone="bad">The last job failed: {tenant.last_error}</Notice>}
            {tenant.databases.some(({ over_quota }) => over_quota) && (
              <Notice tone="warn">It is over its storage limit, and takes no new data. Raise that under Manage.</Notice>
            )}
            {tenant.purge_at && (
              <Notice tone="warn">
                This tenant is in the trash, and is deleted for good {formatRelative(tenant.purge_at)}.
              </Notice>
            )}
            <Tabs
              under={['tenants', id]}
              current={tab}
              tabs={{
                overview: <TenantOverview tenant={tenant} />,
                logs: <TenantLogs tenant={tenant} />,
                backups: <TenantBackups tenant={tenant} />,
                deployments: <TenantDeployments tenant={tenant} />,
                manage: <TenantManagement tenant={tenant} />,
              }}
            />
          </>
        )}
      </Loaded>
    </Page>
  );
}

function describe({ blueprint, version, isolation_level, region }: Tenant['databases'][number]): string {
  return `${blueprint} ${version} · ${ISOLATION[isolation_level]} server · ${region}`;
}
