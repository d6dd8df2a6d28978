import type { VNode } from 'preact';
import { usageCsv } from '../../shared/client/usage.js';
import type { Reply } from '../lib/api.js';
import { download } from '../lib/download.js';
import { formatNumber, formatSize } from '../lib/format.js';
import { useLoad } from '../lib/load.js';
import { useProject } from '../lib/project.js';
import { useQueryValue } from '../lib/router.js';
import { Button } from '../ui/button.js';
import { InlineSelect } from '../ui/fields.js';
import { Card, Page } from '../ui/layout.js';
import { Empty, Loaded } from '../ui/states.js';
import { type Column, Table } from '../ui/table.js';

const MONTHS_KEPT = 13;
const ROWS_SHOWN = 200;
const ORDERS: [string, string][] = [
  ['query_seconds', 'Busiest first'],
  ['storage_bytes', 'Largest first'],
  ['tenant_id', 'By id'],
];

const COLUMNS: Column<Reply<'get', '/usage'>['usage'][number]>[] = [
  { title: 'Tenant', cell: (row) => row.tenant_id },
  { title: 'Queries', style: 'minor number', cell: (row) => formatNumber(row.queries) },
  { title: 'Query seconds', style: 'number', cell: (row) => row.query_seconds.toFixed(1) },
  { title: 'Peak storage', style: 'number', cell: (row) => formatSize(row.storage_bytes) },
];

/** Each month's last day, with its name. */
function months(): [string, string][] {
  const now = new Date();
  return Array.from({ length: MONTHS_KEPT }, (_, ago) => {
    const last = new Date(Date.UTC(now.getUTCFullYear(), now.getUTCMonth() + 1 - ago, 0));
    const name = last.toLocaleDateString(undefined, { month: 'long', year: 'numeric', timeZone: 'UTC' });
    return [last.toISOString().slice(0, 10), name];
  });
}

export function UsagePage(): VNode {
  const { api } = useProject();
  const [chosenEnd, setEnd] = useQueryValue('to');
  const [chosenOrder, setOrder] = useQueryValue('sort');
  const to = chosenEnd || (months()[0]?.[0] as string);
  const sort = (chosenOrder || 'query_seconds') as 'query_seconds';
  const loading = useLoad(() => api.get('/usage', { query: { to, sort } }), [to, sort]);
  const usage = loading.data?.usage ?? [];
  const save = (
    <Button
      blocked={usage.length === 0 && 'There is nothing to download'}
      onClick={() => download(`usage-${to.slice(0, 7)}.csv`, 'text/csv', usageCsv(usage))}
    >
      Download CSV
    </Button>
  );
  const cut = usage.length > ROWS_SHOWN ? ` The first ${ROWS_SHOWN} are shown; the download has all.` : '';
  return (
    <Page title="Usage" text={`What each tenant used, deleted ones too.${cut}`} actions={save}>
      <div class="row">
        <InlineSelect label="Month" options={months()} value={to} onChange={setEnd} />
        <InlineSelect label="Order" options={ORDERS} value={sort} onChange={setOrder} />
      </div>
      <Card flush>
        <Loaded from={loading}>
          {() => (
            <Table
              label="Usage"
              rows={usage.slice(0, ROWS_SHOWN)}
              columns={COLUMNS}
              empty={<Empty icon="chart" title="No usage in this month" />}
            />
          )}
        </Loaded>
      </Card>
    </Page>
  );
}
