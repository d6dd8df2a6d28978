import type { VNode } from 'preact';
import { formatMoment } from '../../lib/format.js';
import { useProject } from '../../lib/project.js';
import { AdminButton } from '../../ui/button.js';
import { confirm, openDialog } from '../../ui/dialog.js';
import { Field } from '../../ui/fields.js';
import { ActionRow, Card } from '../../ui/layout.js';
import { warned } from '../../ui/warned.js';
import { RewindDialog } from './rewind.js';
import { type Tenant, type TenantProps, unless } from './tenant.js';

/** Times are shown and typed to the second, and the one before the window's start lies outside it. */
function nextSecond(time: string): string {
  return new Date(Math.ceil(Date.parse(time) / 1000) * 1000).toISOString();
}

function describeWindow({ archive }: Tenant): string {
  if (!archive) return 'Move this tenant to a dedicated server to recover it to any moment.';
  const { window, error } = archive;
  if (archive.status === 'unavailable') return error ?? '';
  const span = window
    ? `Any moment from ${formatMoment(nextSecond(window.earliest))} to ${formatMoment(window.latest)}.`
    : 'The window opens once the first base backup has finished.';
  return error ? `${span} Archiving is failing: ${error}` : span;
}

export function Recovery({ tenant }: TenantProps): VNode {
  const { api } = useProject();
  const path = { id: tenant.tenant_id };
  const undoUntil = tenant.recovery_undo.expires_at;
  const askTime = (): void =>
    openDialog(
      <RewindDialog
        tenant={tenant}
        action="Recover"
        done="Recovery started"
        safety="You can undo this for 24 hours."
        send={(options, values) => {
          const timestamp = new Date(values.text('time')).toISOString();
          return api.post('/tenants/{id}/recover', { path, body: { timestamp, ...options } });
        }}
      >
        <Field
          label="Time, in your zone"
          name="time"
          type="datetime-local"
          step={1}
          hint={describeWindow(tenant)}
          required
        />
      </RewindDialog>,
    );
  const undo = (): void =>
    confirm({
      title: 'Undo the last recovery?',
      text: 'The databases from before it come back, in place of what has been written since.',
      action: 'Undo recovery',
      done: 'Undoing the recovery',
      onSubmit: () => warned('The recovery is being undone', api.post('/tenants/{id}/recover-undo', { path })),
    });
  return (
    <Card flush>
      <ActionRow title="Point-in-time recovery" text={describeWindow(tenant)}>
        <AdminButton
          blocked={tenant.archive?.window ? unless(tenant, 'ready') : 'There is no recovery window'}
          onClick={askTime}
        >
          Recover
        </AdminButton>
      </ActionRow>
      {undoUntil && (
        <ActionRow title="Undo the last recovery" text={`Possible until ${formatMoment(undoUntil)}.`}>
          <AdminButton blocked={unless(tenant, 'ready')} onClick={undo}>
            Undo recovery
          </AdminButton>
        </ActionRow>
      )}
    </Card>
  );
}
