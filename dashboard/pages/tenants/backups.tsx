import type { VNode } from 'preact';
import { formatMoment, formatSize, sentenceCase } from '../../lib/format.js';
import { refresh } from '../../lib/load.js';
import { usePages } from '../../lib/pages.js';
import { useProject } from '../../lib/project.js';
import { AdminButton } from '../../ui/button.js';
import { openDialog } from '../../ui/dialog.js';
import { Card } from '../../ui/layout.js';
import { Empty } from '../../ui/states.js';
import { type Column, PagedTable } from '../../ui/table.js';
import { toast } from '../../ui/toast.js';
import { Time } from '../../ui/values.js';
import { BranchFromBackup } from '../branches/create.js';
import { Recovery } from './recovery.js';
import { RewindDialog } from './rewind.js';
import { type TenantProps, unless } from './tenant.js';
import { type Dump, Verified, VerifyButton } from './verification.js';

/** A dump of each of the tenant's databases. */
type Backup = [Dump, ...Dump[]];

const TYPES: Record<string, string> = { pre_rollback: 'Before a rollback', pre_deploy: 'Before a deployment' };

function byBackup(dumps: Dump[]): Backup[] {
  const backups = new Map<string, Backup>();
  for (const dump of dumps) backups.set(dump.backup_id, [...(backups.get(dump.backup_id) ?? []), dump] as Backup);
  return [...backups.values()];
}

export function TenantBackups({ tenant }: TenantProps): VNode {
  const { api } = useProject();
  const path = { id: tenant.tenant_id };
  const pages = usePages(
    // A page holds whole backups.
    (query) => api.get('/tenants/{id}/backups', { path, query: { ...query, limit: 20 * tenant.databases.length } }),
    [tenant.status],
    () => 15_000,
  );
  const backUp = async (): Promise<void> => {
    const { status } = await api.post('/tenants/{id}/backup', { path });
    toast(status === 'completed' ? 'Backup finished' : 'The backup is running; it is listed once it has finished');
    refresh();
  };
  const rollBack = ([{ storage_path, created_at }]: Backup): void =>
    openDialog(
      <RewindDialog
        tenant={tenant}
        action="Roll back"
        done="Rollback started"
        safety="What is replaced is backed up first."
        send={(options) => api.post('/tenants/{id}/rollback', { path, body: { storage_path, ...options } })}
      >
        <p class="muted">{`It goes back to ${formatMoment(created_at)}.`}</p>
      </RewindDialog>,
    );
  const columns: Column<Backup>[] = [
    { title: 'Taken', cell: ([{ created_at }]) => <Time at={created_at} exact /> },
    {
      title: 'Type',
      style: 'minor',
      cell: ([{ type }]) => TYPES[type] ?? sentenceCase(type),
    },
    {
      title: 'Version',
      style: 'minor',
      cell: (dumps) => dumps.map(({ blueprint, version }) => `${blueprint} ${version}`).join(', '),
    },
    {
      title: 'Size',
      style: 'minor number',
      cell: (dumps) => formatSize(dumps.reduce((sum, dump) => sum + dump.size_bytes, 0)),
    },
    { title: 'Trial restore', cell: (dumps) => <Verified dumps={dumps} /> },
    {
      title: 'Actions',
      style: 'actions',
      cell: (backup) => (
        <>
          <VerifyButton id={path.id} dumps={backup} />
          <AdminButton onClick={() => openDialog(<BranchFromBackup dumps={backup} />)}>Open as branch</AdminButton>
          <AdminButton blocked={unless(tenant, 'ready')} onClick={() => rollBack(backup)}>
            Roll back
          </AdminButton>
        </>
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
      <Card
        title="Backups"
        text="Taken daily, before a rollback or a deployment that loses data, and when you ask."
        actions={action}
        flush
      >
        <PagedTable
          label="Backups"
          pages={pages}
          rows={(page) => byBackup(page.backups)}
          columns={columns}
          empty={<Empty icon="clock" title="No backups yet" />}
        />
      </Card>
      <Recovery tenant={tenant} />
    </>
  );
}
