import type { VNode } from 'preact';
import type { Item } from '../../lib/api.js';
import { formatSize, plural, sentenceCase } from '../../lib/format.js';
import { usePages } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { useQueryValue } from '../../lib/router.js';
import { InlineSelect } from '../../ui/fields.js';
import { Search } from '../../ui/filters.js';
import { Card, Page } from '../../ui/layout.js';
import { Empty } from '../../ui/states.js';
import { type Column, PagedTable } from '../../ui/table.js';
import { isInProgress, NameLink, Status, Time } from '../../ui/values.js';
import { useBlueprints } from '../workspaces/lists.js';
import { AdoptButton } from './adopt.js';
import { NewTenantButton } from './create.js';
import { ISOLATION, shownStatus, type Tenant } from './tenant.js';

const STATUSES = ['ready', 'suspended', 'provisioning', 'syncing', 'migrating', 'restoring', 'recovering', 'failed'];
const STATUS_OPTIONS: [string, string][] = [
  ['', 'Any status'],
  ...STATUSES.map((status): [string, string] => [status, sentenceCase(status)]),
  ['deleted', 'In the trash'],
  ['partially_deleted', 'Being deleted'],
];

const ORDERS: [string, string][] = [
  ['id', 'By id'],
  ['size', 'Largest first'],
  ['load', 'Busiest first'],
];

export function TenantsPage(): VNode {
  const { api, project, link } = useProject();
  const [search, setSearch] = useQueryValue('search');
  const [status, setStatus] = useQueryValue('status');
  const [blueprint, setBlueprint] = useQueryValue('blueprint');
  const [order, setOrder] = useQueryValue('sort');
  const sort = (order || 'id') as 'id';
  const blueprints = useBlueprints().data?.map(({ name }) => name) ?? [];
  const filters = { search, status: (status || undefined) as Tenant['status'], blueprint: blueprint || undefined };
  const pages = usePages(
    (page) => api.get('/tenants', { query: { ...page, ...filters, sort, include_deleted: true } }),
    [search, status, blueprint, sort],
    ({ tenants }) => tenants.some((tenant) => isInProgress(tenant.status)) && 2000,
  );
  const columns: Column<Item<'/tenants', 'tenants'>>[] = [
    { title: 'Tenant', cell: ({ tenant_id }) => <NameLink to={link('tenants', tenant_id)}>{tenant_id}</NameLink> },
    { title: 'Status', cell: (tenant) => <Status of={shownStatus(tenant)} /> },
    {
      title: 'Version',
      cell: ({ databases }) =>
        databases.map((database) => (
          <div key={database.blueprint}>
            <span class="muted minor">{database.blueprint}</span> {database.version}
          </div>
        )),
    },
    {
      title: 'Server',
      style: 'minor',
      cell: ({ databases }) =>
        [...new Set(databases.map((database) => ISOLATION[database.isolation_level]))].join(', '),
    },
    { title: 'Size', style: 'number', cell: (tenant) => formatSize(tenant.size_bytes) },
    { title: 'Load', note: 'Last 24 hours', style: 'minor number', cell: ({ load }) => `${load.toFixed(1)} s` },
    { title: 'Created', style: 'minor number', cell: (tenant) => <Time at={tenant.created_at} /> },
  ];
  const empty =
    search || status || blueprint ? (
      <Empty icon="search" title="No tenant matches" text="Try another part of its id, or other filters." />
    ) : (
      <Empty icon="database" title="No tenants yet" text="Create one for each of your customers." />
    );
  return (
    <Page
      title="Tenants"
      text={`${plural(project.tenants, 'tenant')} in this project.`}
      actions={
        <>
          <AdoptButton blueprints={blueprints} />
          <NewTenantButton />
        </>
      }
    >
      <div class="row">
        <Search label="Search tenants" value={search} onChange={setSearch} />
        <InlineSelect label="Status" options={STATUS_OPTIONS} value={status} onChange={setStatus} />
        <InlineSelect
          label="Blueprint"
          options={[['', 'Any blueprint'], ...blueprints]}
          value={blueprint}
          onChange={setBlueprint}
        />
        <InlineSelect label="Order" options={ORDERS} value={sort} onChange={setOrder} />
      </div>
      <Card flush>
        <PagedTable label="Tenants" pages={pages} rows={(page) => page.tenants} columns={columns} empty={empty} />
      </Card>
    </Page>
  );
}
