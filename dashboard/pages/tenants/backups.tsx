import type { VNode } from 'preact';
import type { Item } from '../../lib/api.js';
import { formatMoment, formatSize, sentenceCase } from '../../lib/format.js';
import { refresh, usePages } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { AdminButton } from '../../ui/button.js';
import { openDialog } from '../../ui/dialog.js';
import { Card } from '../../ui/layout.js';
import { Empty } from '../../ui/states.js';
import { type Column, PagedTable } from '../../ui/table.js';
import { toast } from '../../ui/toast.js';
import { Badge, Time } from '../../ui/values.js';
import { BranchFromBackup } from '../branches/create.js';
import { Recovery } from './recovery.js';
import { RewindDialog } from './rewind.js';
import { type TenantProps, unless } from './tenant.js';

/** A dump of each of the tenant's databases. */
type Backup = [Dump, ...Dump[]];

const TYPES: Record<string, string> = {
  pre_rollback: 'Before a rollback',
  pre_deploy: 'Before a deployment',
  pre_removal: 'Before a removal',
};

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

type Dump = Item<'/tenants/{id}/backups', 'backups'>;

const OUTCOMES = {
  completed: 'The backup restores',
  failed: 'The backup could not be restored',
  running: 'It is still being tried; the list will show the result',
};

/** How the trial restores of one backup's dumps went. */
function Verified({ dumps }: { dumps: Dump[] }): VNode {
  const error = dumps.find(({ verify_error }) => verify_error)?.verify_error;
  if (error) {
    return (
      <>
        <Badge tone="bad">Failed</Badge> {error}
      </>
    );
  }
  const [oldest] = dumps.map(({ verified_at }) => verified_at ?? '').sort();
  if (!oldest) return <span class="muted">Not tried</span>;
  return (
    <>
      <Badge tone="good">Verified</Badge> <Time at={oldest} />
    </>
  );
}

function VerifyButton({ id, dumps }: { id: string; dumps: Dump[] }): VNode {
  const { api } = useProject();
  const verify = async (): Promise<void> => {
    let outcome: keyof typeof OUTCOMES = 'completed';
    for (const { storage_path } of dumps) {
      const { status } = await api.post('/tenants/{id}/backups/verify', { path: { id }, body: { storage_path } });
      if (outcome !== 'failed' && status !== 'completed') outcome = status;
    }
    toast(OUTCOMES[outcome], outcome === 'failed' ? 'bad' : 'good');
    refresh();
  };
  return <AdminButton onClick={verify}>Verify</AdminButton>;
}
