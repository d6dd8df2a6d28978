import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { plural } from '../../lib/format.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { AdminButton } from '../../ui/button.js';
import { Dialog, FormDialog, openDialog } from '../../ui/dialog.js';
import { Field, Select } from '../../ui/fields.js';
import { Notice } from '../../ui/states.js';
import { RegionField } from './placement.js';
import { AcceptDifferences } from './transfer.js';

const LAYOUTS = [
  ['databases', 'A database on the server'],
  ['schemas', 'A schema of the database'],
] as const;

export function AdoptButton({ blueprints }: { blueprints: string[] }): VNode {
  return (
    <AdminButton
      blocked={blueprints.length === 0 && 'Create a workspace first; it may be empty'}
      onClick={() => openDialog(<Adopt blueprints={blueprints} />)}
    >
      Adopt
    </AdminButton>
  );
}

function Adopt({ blueprints }: { blueprints: string[] }): VNode {
  const { api } = useProject();
  const adopt = async (values: FormValues): Promise<void> => {
    const id = values.text('blueprint');
    const { import_id, schema } = await api.post('/workspaces/{id}/adopt', {
      path: { id },
      body: {
        connection: values.text('connection'),
        from: values.text<'databases' | 'schemas'>('from'),
        match: values.optional('match'),
        exclude: values.list('exclude'),
        region: values.optional('region'),
        accept_differences: values.checked('accept'),
      },
    });
    const problems = schema?.errors.map(({ statement, error }) => `${statement}: ${error}`) ?? [];
    openDialog(<Progress id={id} importId={import_id} problems={problems} />);
  };
  return (
    <FormDialog title="Adopt existing customers" action="Adopt" onSubmit={adopt}>
      <p class="muted">Each becomes a tenant, with a copy of its data. The source is only read.</p>
      <Select label="Blueprint" name="blueprint" options={blueprints} hint="An empty one gets the customers' schema." />
      <Field label="The source's connection string" name="connection" type="password" required />
      <Select label="Each customer has" name="from" options={LAYOUTS} />
      <Field label="Names" name="match" placeholder="customer_*" hint="Optional. The * stands for the tenant's id." />
      <Field label="Leave out" name="exclude" hint="Optional. Names, parted by commas." />
      <RegionField />
      <AcceptDifferences />
    </FormDialog>
  );
}

function Progress({ id, importId, problems }: { id: string; importId?: string; problems: string[] }): VNode {
  const { api } = useProject();
  const { data } = useLoad(
    () => api.get('/workspaces/{id}/import-data/status', { path: { id }, query: { import_id: importId } }),
    [importId],
    ({ finished_at }) => !finished_at && 1000,
  );
  return (
    <Dialog title={data?.finished_at ? 'The adoption has ended' : 'Adopting'} wide>
      <div class="stack">
        {data && <p>{`${data.completed_tenants} of ${plural(data.total_tenants, 'tenant')} loaded.`}</p>}
        {!data?.finished_at && <p class="muted">It goes on if you close this.</p>}
        {[...problems, ...(data?.errors ?? [])].map((text) => (
          <Notice key={text} tone="bad">
            {text}
          </Notice>
        ))}
        {data?.warnings.map((text) => (
          <Notice key={text}>{text}</Notice>
        ))}
      </div>
    </Dialog>
  );
}
