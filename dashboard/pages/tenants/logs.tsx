import type { VNode } from 'preact';
import type { Reply } from '../../lib/api.js';
import { formatDuration, sentenceCase } from '../../lib/format.js';
import { refresh, usePages } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { useQueryValue } from '../../lib/router.js';
import { Button } from '../../ui/button.js';
import { InlineSelect } from '../../ui/fields.js';
import { Search } from '../../ui/filters.js';
import { Card } from '../../ui/layout.js';
import { Empty, Notice } from '../../ui/states.js';
import { type Column, PagedTable } from '../../ui/table.js';
import { Badge, Status, Time } from '../../ui/values.js';
import type { TenantProps } from './tenant.js';

const TYPES = [
  ['', 'Any outcome'],
  ['error', 'Failed'],
  ['slow', 'Slow'],
] as const;
const SOURCES = [
  ['', 'Any source'],
  ['proxy', 'Wire'],
  ['api', 'HTTP'],
] as const;

const COLUMNS: Column<Reply<'get', '/tenants/{id}/logs'>['logs'][number]>[] = [
  { title: 'Statement', style: 'fill', cell: (entry) => <pre>{entry.query}</pre> },
  {
    title: 'Outcome',
    cell: ({ success, sqlstate, error_name, slow }) =>
      success ? (
        <Status of={slow ? 'slow' : 'ok'} />
      ) : (
        <Badge tone="bad">
          {sentenceCase(error_name ?? 'error')} ({sqlstate})
        </Badge>
      ),
  },
  { title: 'Source', style: 'minor', cell: (entry) => (entry.source === 'proxy' ? 'Wire' : 'HTTP') },
  { title: 'Duration', style: 'number', cell: (entry) => formatDuration(entry.duration_ms) },
  { title: 'Time', style: 'minor number', cell: (entry) => <Time at={entry.created_at} exact /> },
];

export function TenantLogs({ tenant }: TenantProps): VNode {
  const { api } = useProject();
  const [search, setSearch] = useQueryValue('search');
  const [type, setType] = useQueryValue('type');
  const [source, setSource] = useQueryValue('source');
  const filters = {
    search,
    type: (type || undefined) as 'error' | 'slow',
    source: (source || undefined) as 'proxy' | 'api',
  };
  const pages = usePages(
    async ({ limit, cursor }) => {
      const offset = Number(cursor ?? 0);
      const page = await api.get('/tenants/{id}/logs', {
        path: { id: tenant.tenant_id },
        query: { limit, offset, ...filters },
      });
      return { ...page, pagination: { cursor: page.has_more ? String(offset + limit) : null } };
    },
    [search, type, source],
  );
  const empty = (
    <Empty icon="list" title="No statements found" text="Statements show here within seconds of running." />
  );
  return (
    <>
      <div class="row">
        <Search label="Search statements" value={search} onChange={setSearch} />
        <InlineSelect label="Outcome" options={TYPES} value={type} onChange={setType} />
        <InlineSelect label="Source" options={SOURCES} value={source} onChange={setSource} />
        <Button onClick={refresh}>Refresh</Button>
      </div>
      {pages.data?.sampled && (
        <Notice>Under heavy traffic this log is a sample. The totals and charts are exact.</Notice>
      )}
      <Card flush>
        <PagedTable label="Statements" pages={pages} rows={(page) => page.logs} columns={COLUMNS} empty={empty} />
      </Card>
    </>
  );
}
