import type { VNode } from 'preact';
import { waitForRemoval } from '../../../shared/client/wait.js';
import type { FormValues } from '../../lib/form-values.js';
import { useProject } from '../../lib/project.js';
import { AdminButton } from '../../ui/button.js';
import { confirm, FormDialog, openDialog } from '../../ui/dialog.js';
import { Select } from '../../ui/fields.js';
import { ActionRow, Card } from '../../ui/layout.js';
import { warned } from '../../ui/warned.js';
import { useBlueprints } from '../workspaces/lists.js';
import { PlacementFields, readPlacement } from './placement.js';
import { type TenantProps, unless } from './tenant.js';

/** Adding a database to a tenant, and removing one. */
export function TenantDatabases({ tenant }: TenantProps): VNode {
  const { api } = useProject();
  const { tenant_id: id, databases } = tenant;
  const lacking = useBlueprints().data?.filter(({ name }) => databases.every(({ blueprint }) => blueprint !== name));
  const add = async (values: FormValues): Promise<void> => {
    const body = { blueprint: values.text('blueprint'), ...readPlacement(values) };
    await warned('The database is added', api.post('/tenants/{id}/databases', { path: { id }, body }));
  };
  const adding = (
    <FormDialog title={`Add a database to ${id}`} action="Add" done="Database added" onSubmit={add}>
      <Select
        label="Blueprint"
        name="blueprint"
        options={lacking?.map(({ name, database_type }) => [name, `${name} (${database_type})`]) ?? []}
      />
      <PlacementFields level={1} />
    </FormDialog>
  );
  const remove = (blueprint: string): void =>
    confirm({
      title: `Remove ${blueprint} from ${id}?`,
      text: 'Its connections end, the tenant is backed up, and then this database is dropped.',
      action: 'Back up and remove',
      confirmName: blueprint,
      done: `Removed ${blueprint}`,
      async onSubmit() {
        await api.delete('/tenants/{id}/databases/{blueprint}', { path: { id, blueprint } });
        await waitForRemoval(api, id, blueprint);
      },
    });
  const blocked = unless(tenant, 'ready');
  return (
    <Card flush>
      <ActionRow title="Add a database" text="One of another blueprint, of any engine.">
        <AdminButton
          blocked={blocked || (!lacking?.length && 'It has one of every blueprint')}
          onClick={() => openDialog(adding)}
        >
          Add database
        </AdminButton>
      </ActionRow>
      {databases.length > 1 &&
        databases.map(({ blueprint, database_type }) => (
          <ActionRow
            key={blueprint}
            title={`Remove ${blueprint}`}
            text={`Drop this ${database_type} database, after a last backup.`}
          >
            <AdminButton kind="danger" blocked={blocked} onClick={() => remove(blueprint)}>
              {`Remove ${blueprint}`}
            </AdminButton>
          </ActionRow>
        ))}
    </Card>
  );
}
