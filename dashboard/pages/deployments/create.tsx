import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { TenantryError } from '../../lib/api.js';
import type { FormValues } from '../../lib/form-values.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { go } from '../../lib/router.js';
import { FormDialog } from '../../ui/dialog.js';
import { Check, Field, Select } from '../../ui/fields.js';
import { Loaded } from '../../ui/states.js';
import { type Diff, Review } from './review.js';

const BACKUPS = [
  ['', 'If a change loses data'],
  ['yes', 'Always'],
  ['no', 'Never'],
] as const;

/** Without `version` it deploys what is pending. */
export function DeployDialog({ blueprint, version }: { blueprint: string; version?: string }): VNode {
  const { api, project, link } = useProject();
  const readDiff = (): Promise<Diff> => api.get('/workspaces/{id}/diff', { path: { id: blueprint } });
  const loading = useLoad(readDiff);
  // What is under review must not change by itself when the page refreshes.
  const [diff, setDiff] = useState<Diff>();
  if (!diff && loading.data) setDiff(loading.data);
  const deploy = async (values: FormValues): Promise<void> => {
    if (!version && !diff) throw new Error('The changes have not loaded yet; review them first.');
    const body = {
      blueprint_id: blueprint,
      version,
      tenant_ids: values.list('tenants'),
      canary: values.number('canary'),
      max_failures: values.number('max_failures'),
      expected_digest: version ? undefined : diff?.digest,
      data_steps: values.text<'keep' | 'dismiss'>('data_steps') || undefined,
      transactions: values.checked('as_written') ? ('as_written' as const) : undefined,
      backup: values.optional('backup') ? values.text('backup') === 'yes' : undefined,
      dry_run: values.checked('dry_run'),
    };
    try {
      go(link('deployments', (await api.post('/deployments', { body })).deployment.job_id));
    } catch (error) {
      if (!(error instanceof TenantryError && error.reason === 'changed_since_review')) throw error;
      setDiff(await readDiff());
      throw new Error(
        'The workspace has changed since you reviewed it, so nothing was deployed. Its changes are now as above.',
      );
    }
  };
  const title = `Deploy ${blueprint} ${version ?? ''} to ${project.env === 'prod' ? 'live' : 'test'} tenants`;
  return (
    <FormDialog title={title} action="Start deployment" onSubmit={deploy}>
      {!version && <Loaded from={loading}>{() => diff && <Review key={diff.digest} diff={diff} />}</Loaded>}
      <Field
        label="Tenants"
        name="tenants"
        placeholder="All"
        hint="Or their ids, with commas between. Naming a held tenant ends its hold."
      />
      <div class="fields">
        <Field
          label="Canary"
          name="canary"
          type="number"
          min={1}
          placeholder="None"
          hint="This many tenants go first."
        />
        <Field
          label="Failures allowed"
          name="max_failures"
          type="number"
          min={0}
          placeholder="No limit"
          hint="With more, it stops."
        />
      </div>
      <Select label="Back each tenant up first" name="backup" options={BACKUPS} />
      <Check
        name="as_written"
        label="Commit where the workspace did"
        hint="Reads go on through an online migration, but a tenant may stop midway."
      />
      <Check name="dry_run" label="Dry run" hint="Try it on each tenant, and roll it back." />
    </FormDialog>
  );
}
