import type { VNode } from 'preact';
import { formatDuration, formatNumber, formatSize } from '../../lib/format.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { Card, Stats } from '../../ui/layout.js';
import { Loaded, Notice, Warnings } from '../../ui/states.js';
import { Connection } from '../connection/connection.js';
import type { TenantProps } from './tenant.js';
import { Traffic } from './traffic.js';

export function TenantOverview({ tenant }: TenantProps): VNode {
  const { api } = useProject();
  const { tenant_id: id, status, databases } = tenant;
  const metrics = useLoad(
    () => api.get('/tenants/{id}/metrics', { path: { id } }),
    [status],
    () => 15_000,
  );
  return (
    <>
      <Warnings
        warnings={databases
          .filter(({ held }) => held)
          .map(
            ({ blueprint, version }) =>
              `It is held at ${blueprint} ${version}. Deployments pass it by until one names it.`,
          )}
      />
      <Loaded from={metrics}>
        {(totals) => (
          <Stats
            figures={{
              'Queries, all time': formatNumber(totals.total_queries),
              'Failed / slow': `${formatNumber(totals.failed)} / ${formatNumber(totals.slow_queries)}`,
              'Average latency': formatDuration(totals.avg_duration_ms),
              Storage: formatSize(totals.storage_bytes),
            }}
          />
        )}
      </Loaded>
      {databases.map(({ blueprint, connection }) => (
        <Card key={blueprint} title={databases.length > 1 ? `Connect to ${blueprint}` : 'Connect'}>
          {connection ? (
            <Connection to={connection} />
          ) : (
            <Notice>It takes no connections while it is {status.replace('_', ' ')}.</Notice>
          )}
        </Card>
      ))}
      <Traffic id={id} />
    </>
  );
}
