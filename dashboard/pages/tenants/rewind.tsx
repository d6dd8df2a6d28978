import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { formatMoment } from '../../lib/format.js';
import { confirm, FormDialog } from '../../ui/dialog.js';
import { Check, Select } from '../../ui/fields.js';
import { Warnings } from '../../ui/states.js';
import { toast } from '../../ui/toast.js';
import type { Tenant } from './tenant.js';

interface Options {
  blueprint?: string;
  keep_version: boolean;
  dry_run?: boolean;
}

interface RewindProps {
  tenant: Tenant;
  action: 'Roll back' | 'Recover';
  done: string;
  /** How what is replaced can be had again. */
  safety: string;
  children: VNode;
  send(options: Options, values: FormValues): Promise<{ blueprints: string[]; as_of: string; warnings: string[] }>;
}

/** A rollback or a recovery. If it would do more than lose the later writes, a second dialog says so first. */
export function RewindDialog({ tenant, action, done, safety, children, send }: RewindProps): VNode {
  const { tenant_id: id, databases } = tenant;
  const submit = async (values: FormValues): Promise<void> => {
    const options = { blueprint: values.optional('blueprint'), keep_version: values.checked('keep_version') };
    const start = async (): Promise<void> => {
      await send(options, values);
      toast(done);
    };
    const { blueprints, as_of, warnings } = await send({ ...options, dry_run: true }, values);
    if (warnings.length === 0) return start();
    confirm({
      title: `${action} ${id} all the same?`,
      text: (
        <>
          <p>{`Writes to ${blueprints.join(', ')} since ${formatMoment(as_of)} are lost.`}</p>
          <Warnings warnings={warnings} />
        </>
      ),
      action,
      onSubmit: start,
    });
  };
  return (
    <FormDialog title={`${action} ${id}?`} action={action} danger confirmName={id} onSubmit={submit}>
      {children}
      <p class="muted">{`All later writes are lost, and clients are cut off meanwhile. ${safety}`}</p>
      {databases.length > 1 && (
        <Select
          label="Databases"
          name="blueprint"
          options={[['', 'All'], ...databases.map(({ blueprint }) => blueprint)]}
        />
      )}
      <Check
        name="keep_version"
        label="Keep the version of that moment"
        hint="Later versions do not run again, and deployments pass it by until one names it."
      />
    </FormDialog>
  );
}
