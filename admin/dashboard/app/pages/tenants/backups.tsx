import type { VNode } from 'preact';
import type { Item } from '../../lib/api.js';
import { formatMoment, formatSize, sentenceCase } from '../../lib/format.js';
import { refresh } from '../../lib/load.js';
import { usePages } from '../../lib/pages.js';
import { useProject } from '../../lib/project.js';
import { AdminButton } from '../../ui/button.js';
import { confirm } from '../../ui/dialog.js';
import { Card } from '../../ui/layout.js';
import { Empty } from '../../ui/states.js';
import { type Column, PagedTable } from '../../ui/table.js';
import { toast } from '../../ui/toast.js';
import { Time } from '../../ui/values.js';
import { Recovery } from './recovery.js';
import { type TenantProps, unless } from './tenant.js';

type Backup = Item<'/tenants/{id}/backups', 'backups'>;

export function TenantBackups({ tenant }: TenantProps): VNode {
  const { api } = useProject();
  const path = { id: tenant.tenant_id };
  const pages = usePages(
    (query) => api.get('/tenants/{id}/backups', { path, query }),
    [tenant.status],
    () => 15_000,
  );
  const backUp = async (): Promise<void> => {
    const { status } = await api.post('/tenants/{id}/backup', { path });
    toast(status === 'completed' ? 'Backup finished' : 'The backup is running; it is listed once it has finished');
    refresh();
  };
  const rollBack = ({ storage_path, created_at }: Backup): void =>
    confirm({
      title: `Roll back ${path.id}?`,
      text: `All of its databases go back to ${formatMoment(created_at)}, and clients are cut off meanwhile. What they hold now is backed up first.`,
      action: 'Roll back',
      confirmName: path.id,
      done: 'Rollback started',
      onSubmit: () => api.post('/tenants/{id}/rollback', { path, body: { storage_path } }),
    });
  const columns: Column<Backup>[] = [
    { title: 'Taken', cell: (backup) => <Time at={backup.created_at} exact /> },
    {
      title: 'Type',
      style: 'minor',
      cell: ({ type }) => (type === 'pre_rollback' ? 'Before a rollback' : sentenceCase(type)),
    },
    { title: 'Version', style: 'minor', cell: ({ blueprint, version }) => `${blueprint} ${version}` },
    { title: 'Size', style: 'minor number', cell: (backup) => formatSize(backup.size_bytes) },
    {
      title: 'Actions',
      style: 'actions',
      cell: (backup) => (
        <AdminButton blocked={unless(tenant, 'ready')} onClick={() => rollBack(backup)}>
          Roll back
        </AdminButton>
      ),
    },
  ];
  const action = (
    <AdminButton kind="primary" blocked={unless(tenant, 'ready', 'suspended')} onClick={backUp}>
      Back up now
    </AdminButton>
  );
  return (
    <>
      <Card title="Backups" text="Taken daily, before a rollback, and when you ask." actions={action} flush>
        <PagedTable
          label="Backups"
          pages={pages}
          rows={(page) => page.backups}
          columns={columns}
          empty={<Empty icon="clock" title="No backups yet" />}
        />
      </Card>
      <Recovery tenant={tenant} />
    </>
  );
}
