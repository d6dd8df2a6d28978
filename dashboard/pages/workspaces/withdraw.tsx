import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { useProject } from '../../lib/project.js';
import { FormDialog } from '../../ui/dialog.js';
import { TextArea } from '../../ui/fields.js';
import { warned } from '../../ui/warned.js';

export function WithdrawDialog({ name, version }: { name: string; version: string }): VNode {
  const { api } = useProject();
  const withdraw = (values: FormValues): Promise<unknown> =>
    warned(
      'Some tenants take no version until you roll them back',
      api.post('/blueprints/{name}/versions/{version}/withdraw', {
        path: { name, version },
        body: { undo: values.optional('undo') },
      }),
    );
  return (
    <FormDialog
      title={`Withdraw ${name} ${version}?`}
      action="Withdraw"
      done={`Withdrew ${version}`}
      danger
      onSubmit={withdraw}
    >
      <p class="muted">No tenant runs it from now on, those that have it go back, and its changes are pending again.</p>
      <TextArea
        label="Undo"
        name="undo"
        hint="SQL that takes a tenant back. Without it, tenants go back only where no data is lost."
      />
    </FormDialog>
  );
}
