import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { formatMoment } from '../../lib/format.js';
import { useProject } from '../../lib/project.js';
import { AdminButton } from '../../ui/button.js';
import { confirm, FormDialog, openDialog } from '../../ui/dialog.js';
import { Field } from '../../ui/fields.js';
import { ActionRow, Card } from '../../ui/layout.js';
import { type Tenant, type TenantProps, unless } from './tenant.js';

function describeWindow({ archive }: Tenant): string {
  if (!archive) return 'Move this tenant to a dedicated server to recover it to any moment.';
  const { window, error } = archive;
  const span = window
    ? `Any moment from ${formatMoment(window.earliest)} to ${formatMoment(window.latest)}.`
    : 'The window opens once the first base backup has finished.';
  return error ? `${span} Archiving is failing: ${error}` : span;
}

export function Recovery({ tenant }: TenantProps): VNode {
  const { api } = useProject();
  const path = { id: tenant.tenant_id };
  const undoUntil = tenant.recovery_undo.expires_at;
  const recover = (values: FormValues): Promise<unknown> =>
    api.post('/tenants/{id}/recover', { path, body: { timestamp: new Date(values.text('time')).toISOString() } });
  const askTime = (): void =>
    openDialog(
      <FormDialog
        title={`Recover ${path.id}?`}
        action="Recover"
        done="Recovery started"
        danger
        confirmName={path.id}
        onSubmit={recover}
      >
        <p class="muted">Later changes leave its databases. You can undo this for 24 hours.</p>
        <Field
          label="Time, in your zone"
          name="time"
          type="datetime-local"
          step={1}
          hint={describeWindow(tenant)}
          required
        />
      </FormDialog>,
    );
  const undo = (): void =>
    confirm({
      title: 'Undo the last recovery?',
      text: 'The databases from before it come back, in place of what has been written since.',
      action: 'Undo recovery',
      done: 'Undoing the recovery',
      onSubmit: () => api.post('/tenants/{id}/recover-undo', { path }),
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
