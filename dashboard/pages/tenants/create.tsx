import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { useProject } from '../../lib/project.js';
import { go } from '../../lib/router.js';
import { AdminButton } from '../../ui/button.js';
import { FormDialog, openDialog } from '../../ui/dialog.js';
import { Check, FieldGroup } from '../../ui/fields.js';
import { Loaded, Notice } from '../../ui/states.js';
import { TenantIdField } from '../../ui/tenant-id-field.js';
import { warned } from '../../ui/warned.js';
import { useBlueprints } from '../workspaces/lists.js';
import { PlacementFields, readPlacement } from './placement.js';

export function NewTenantButton(): VNode {
  return (
    <AdminButton kind="primary" icon="plus" onClick={() => openDialog(<NewTenant />)}>
      New tenant
    </AdminButton>
  );
}

function NewTenant(): VNode {
  const { api, link } = useProject();
  const create = async (values: FormValues): Promise<void> => {
    const databases = values.list('blueprint').map((blueprint) => ({ blueprint, ...readPlacement(values) }));
    if (databases.length === 0) throw new Error('Choose at least one blueprint.');
    const body = { tenant_id: values.text('tenant_id'), databases };
    const { tenant_id } = await warned('The tenant is created', api.post('/tenants', { body }));
    go(link('tenants', tenant_id));
  };
  return (
    <FormDialog title="New tenant" action="Create tenant" onSubmit={create}>
      <TenantIdField />
      <Loaded from={useBlueprints()}>
        {(blueprints) => (
          <FieldGroup label="Blueprints">
            {blueprints.map(({ name }, index) => (
              <Check key={name} label={name} name="blueprint" value={name} defaultChecked={index === 0} />
            ))}
            {blueprints.length === 0 && (
              <Notice>
                A tenant needs a blueprint. <a href={link('workspaces')}>Create a workspace</a> first.
              </Notice>
            )}
          </FieldGroup>
        )}
      </Loaded>
      <PlacementFields level={1} />
    </FormDialog>
  );
}
