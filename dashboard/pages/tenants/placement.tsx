import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { Check, FieldGroup, Select } from '../../ui/fields.js';

export function PlacementFields({ level, region }: { level: 1 | 2; region?: string }): VNode {
  return (
    <>
      <FieldGroup label="Isolation">
        <Check
          radio
          name="level"
          value="1"
          defaultChecked={level === 1}
          label="Shared server"
          hint="Level 1: a database of its own, beside other tenants’."
        />
        <Check
          radio
          name="level"
          value="2"
          defaultChecked={level === 2}
          label="Dedicated server"
          hint="Level 2: a server of its own, with point-in-time recovery."
        />
      </FieldGroup>
      <RegionField region={region} />
    </>
  );
}

export function RegionField({ region }: { region?: string }): VNode | null {
  const { api } = useProject();
  const regions = useLoad(() => api.get('/regions')).data?.regions ?? [];
  return regions.length < 2 ? null : (
    <Select
      label="Region"
      name="region"
      options={regions.map(({ zone, label }) => [zone, label])}
      value={region ?? regions.find(({ is_default }) => is_default)?.zone}
    />
  );
}

export function readPlacement(values: FormValues): { isolation_level: 1 | 2; region?: string } {
  return { isolation_level: values.text('level') === '2' ? 2 : 1, region: values.optional('region') };
}
