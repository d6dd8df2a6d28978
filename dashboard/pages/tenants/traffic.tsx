import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Reply } from '../../lib/api.js';
import { formatDuration, formatNumber } from '../../lib/format.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { Chart } from '../../ui/chart.js';
import { Segments } from '../../ui/filters.js';
import { Card } from '../../ui/layout.js';
import { Empty, Loaded } from '../../ui/states.js';

const SPANS = ['1h', '24h', '7d'] as const;
const compact = new Intl.NumberFormat('en', { notation: 'compact' });

export function Traffic({ id }: { id: string }): VNode {
  const { api } = useProject();
  const [span, setSpan] = useState<string>('1h');
  const query = { since: span as (typeof SPANS)[number] };
  const loading = useLoad(
    () => api.get('/tenants/{id}/traffic', { path: { id }, query }),
    [span],
    () => 5000,
  );
  return (
    <Card title="Traffic" actions={<Segments label="Period" options={SPANS} value={span} onChange={setSpan} />}>
      <Loaded from={loading}>{(traffic) => <Charts {...traffic} />}</Loaded>
    </Card>
  );
}

function Charts({ step_seconds, points }: Reply<'get', '/tenants/{id}/traffic'>): VNode {
  const sum = (of: (point: (typeof points)[number]) => number): number =>
    points.reduce((total, point) => total + of(point), 0);
  const queries = sum((point) => point.queries);
  if (queries === 0)
    return <Empty icon="clock" title="No queries in this period" text="They show here within seconds of running." />;
  const byMinute = step_seconds === 60;
  const clock = new Intl.DateTimeFormat('en', {
    weekday: byMinute ? undefined : 'short',
    hour: '2-digit',
    minute: '2-digit',
    hourCycle: 'h23',
  });
  const when = (time: string): string => clock.format(new Date(time));
  const counted = (all: number, failed: number): string => `${formatNumber(all)} run, ${formatNumber(failed)} failed`;
  return (
    <div class="halves">
      <Chart
        title={`Queries per ${byMinute ? 'minute' : 'hour'}`}
        shape="bars"
        summary={counted(
          queries,
          sum((point) => point.failed),
        )}
        format={compact.format}
        points={points.map(({ starts_at, queries: value, failed }) => ({
          when: when(starts_at),
          value,
          failed,
          text: counted(value, failed),
        }))}
      />
      <Chart
        title="Average latency"
        shape="line"
        summary={formatDuration(sum((point) => point.queries * (point.avg_duration_ms ?? 0)) / queries)}
        format={formatDuration}
        points={points.map(({ starts_at, avg_duration_ms: value }) => ({
          when: when(starts_at),
          value,
          text: value === null ? 'no queries' : formatDuration(value),
        }))}
      />
    </div>
  );
}
