import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { useProject } from '../../lib/project.js';
import { go } from '../../lib/router.js';
import { AdminButton, perform } from '../../ui/button.js';
import { confirm, FormDialog, openDialog } from '../../ui/dialog.js';
import { ActionRow, Card } from '../../ui/layout.js';
import { Notice, Warnings } from '../../ui/states.js';
import { toast } from '../../ui/toast.js';
import { warned } from '../../ui/warned.js';
import { RotateDialog } from '../connection/rotate.js';
import { TenantDatabases } from './databases.js';
import { TenantLimits } from './limits.js';
import { PlacementFields, readPlacement } from './placement.js';
import { ISOLATION, type Tenant, type TenantProps, unless } from './tenant.js';
import { TenantTransfers } from './transfer.js';

export function TenantManagement({ tenant }: TenantProps): VNode {
  const { api } = useProject();
  const { tenant_id: id, status, databases } = tenant;
  const path = { id };
  const rotate = (): void =>
    openDialog(<RotateDialog name={id} rotate={(body) => api.post('/tenants/{id}/rotate-password', { path, body })} />);
  const suspend = (): void =>
    confirm({
      title: `Suspend ${id}?`,
      text: 'Its connections end, and new ones are refused until you resume it. Its data stays.',
      action: 'Suspend',
      done: `Suspended ${id}`,
      onSubmit: () => api.post('/tenants/{id}/suspend', { path }),
    });
  const resume = (): Promise<void> =>
    perform(warned(`${id} serves again`, api.post('/tenants/{id}/resume', { path })), `Resumed ${id}`);
  const suspended = status === 'suspended';
  return (
    <>
      <Card flush>
        {databases.map((database) => (
          <ActionRow
            key={database.blueprint}
            title={`Move ${database.blueprint}`}
            text={`Now on a ${ISOLATION[database.isolation_level].toLowerCase()} server in region ${database.region}.`}
          >
            <AdminButton
              blocked={unless(tenant, 'ready')}
              onClick={() => openDialog(<Move tenant={tenant} database={database} />)}
            >
              Move
            </AdminButton>
          </ActionRow>
        ))}
        <ActionRow title="Rotate passwords" text="Replace the passwords in its connection strings.">
          <AdminButton blocked={unless(tenant, 'ready', 'suspended')} onClick={rotate}>
            Rotate passwords
          </AdminButton>
        </ActionRow>
        <ActionRow
          title={suspended ? 'Resume' : 'Suspend'}
          text={suspended ? 'Let clients connect again.' : 'Refuse all connections, and keep the data.'}
        >
          <AdminButton blocked={unless(tenant, 'ready', 'suspended')} onClick={suspended ? resume : suspend}>
            {suspended ? 'Resume' : 'Suspend'}
          </AdminButton>
        </ActionRow>
      </Card>
      <TenantLimits tenant={tenant} />
      <TenantDatabases tenant={tenant} />
      <TenantTransfers tenant={tenant} />
      <Deletion tenant={tenant} />
    </>
  );
}

function Move({ tenant, database }: TenantProps & { database: Tenant['databases'][number] }): VNode {
  const id = tenant.tenant_id;
  const { api } = useProject();
  const { blueprint, isolation_level, region } = database;
  const move = async (values: FormValues): Promise<void> => {
    const body = { blueprint, ...readPlacement(values) };
    const send = (dry_run: boolean): Promise<{ live: boolean; warnings: string[] }> =>
      api.patch('/tenants/{id}/isolation', { path: { id }, body: { ...body, dry_run } });
    const { live, warnings } = await send(true);
    if (live) {
      await warned('The move has started', send(false));
      return toast('Move started');
    }
    confirm({
      title: `Pause ${id} for the move?`,
      text: <Warnings warnings={warnings} />,
      action: 'Pause and move',
      done: 'Move started',
      onSubmit: () => send(false),
    });
  };
  return (
    <FormDialog title={`Move ${id}`} action="Start move" onSubmit={move}>
      <p class="muted">
        Queries run during the copy, and wait briefly at the end. The connection string stays the same.
      </p>
      {tenant.recovery_undo.available && isolation_level === 2 && (
        <Notice tone="warn">After a move, its last recovery can no longer be undone.</Notice>
      )}
      <PlacementFields level={isolation_level === 1 ? 2 : 1} region={region} />
    </FormDialog>
  );
}

function Deletion({ tenant }: TenantProps): VNode {
  const { api, link } = useProject();
  const id = tenant.tenant_id;
  const path = { id };
  const withCopies = (text: string): VNode => (
    <>
      <p>{text}</p>
      {tenant.branches.length > 0 && (
        <Notice tone="warn">{`Copies of its data stay in these branches until you delete them: ${tenant.branches.join(', ')}.`}</Notice>
      )}
    </>
  );
  const trash = (): void =>
    confirm({
      title: `Move ${id} to the trash?`,
      text: withCopies('Its connections end. You can restore it until the trash is emptied.'),
      action: 'Move to trash',
      done: `Moved ${id} to the trash`,
      onSubmit: () => api.delete('/tenants/{id}', { path }),
    });
  const restore = (): Promise<void> =>
    perform(warned(`${id} serves again`, api.post('/tenants/{id}/restore', { path })), `Restored ${id}`);
  const purge = (): void =>
    confirm({
      title: `Delete ${id} for good?`,
      text: withCopies('Its databases and backups are destroyed. This cannot be undone.'),
      action: 'Delete for good',
      confirmName: id,
      done: `Deleted ${id}`,
      onSubmit: () => api.delete('/tenants/{id}', { path, query: { hard: true } }).then(() => go(link('tenants'))),
    });
  const trashed = tenant.status === 'deleted';
  const blocked = unless(tenant, 'ready', 'suspended', 'failed', 'deleted');
  return (
    <Card flush>
      <ActionRow
        title="Trash"
        text={trashed ? 'Bring it back, with all of its data.' : 'Take it out of service, with a way back.'}
      >
        <AdminButton blocked={blocked} onClick={trashed ? restore : trash}>
          {trashed ? 'Restore' : 'Move to trash'}
        </AdminButton>
      </ActionRow>
      <ActionRow title="Delete for good" text="Destroy its databases and backups.">
        <AdminButton kind="danger" blocked={tenant.status !== 'partially_deleted' && blocked} onClick={purge}>
          Delete for good
        </AdminButton>
      </ActionRow>
    </Card>
  );
}
