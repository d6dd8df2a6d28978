import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { Field } from '../../ui/fields.js';
import { Form } from '../../ui/form.js';
import { Card } from '../../ui/layout.js';
import { NUMBERS } from '../workspaces/settings.js';
import type { TenantProps } from './tenant.js';

export function TenantLimits({ tenant }: TenantProps): VNode {
  const { api } = useProject();
  const { tenant_id: id, settings, databases } = tenant;
  const engines = useLoad(() => api.get('/engines')).data?.engines ?? [];
  const used = engines.filter(({ database }) => databases.some(({ database_type }) => database_type === database));
  const fields = NUMBERS.filter(([name]) => used.some((engine) => engine.settings.includes(name)));
  const save = (values: FormValues): Promise<unknown> => {
    const edited = fields.filter(([name]) => values.number(name) !== settings[name]);
    const body = { settings: Object.fromEntries(edited.map(([name]) => [name, values.number(name) ?? null])) };
    return api.patch('/tenants/{id}', { path: { id }, body });
  };
  return (
    <Card title="Limits" text="Its own, in place of its blueprint's. They bind at once.">
      <Form action="Save" done="Limits saved" adminOnly onSubmit={save}>
        <div class="fields">
          {fields.map(([name, label, hint]) => (
            <Field
              key={`${name} ${settings[name]}`}
              name={name}
              label={label}
              hint={name === 'max_storage_mb' ? 'For all of its databases together. 0 is no limit.' : hint}
              type="number"
              min={0}
              placeholder="As the blueprint"
              defaultValue={settings[name]}
            />
          ))}
        </div>
      </Form>
    </Card>
  );
}
