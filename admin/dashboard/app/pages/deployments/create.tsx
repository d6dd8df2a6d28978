import type { VNode } from 'preact';
import type { FormValues } from '../../lib/form-values.js';
import { plural } from '../../lib/format.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { go } from '../../lib/router.js';
import { FormDialog } from '../../ui/dialog.js';
import { Check, Field } from '../../ui/fields.js';
import { Loaded, Warnings } from '../../ui/states.js';

/** Without `version` it deploys what is pending. */
export function DeployDialog({ blueprint, version }: { blueprint: string; version?: string }): VNode {
  const { api, project, link } = useProject();
  const diff = useLoad(() => api.get('/workspaces/{id}/diff', { path: { id: blueprint } }));
  const deploy = async (values: FormValues): Promise<void> => {
    const body = {
      blueprint_id: blueprint,
      version,
      tenant_ids: values.list('tenants'),
      canary: values.number('canary'),
      max_failures: values.number('max_failures'),
      dry_run: values.checked('dry_run'),
    };
    go(link('deployments', (await api.post('/deployments', { body })).deployment.job_id));
  };
  const title = `Deploy ${blueprint} ${version ?? ''} to ${project.env === 'prod' ? 'live' : 'test'} tenants`;
  return (
    <FormDialog title={title} action="Start deployment" onSubmit={deploy}>
      {!version && (
        <Loaded from={diff}>
          {({ changes }) => (
            <>
              <p class="muted">
                {changes.length > 0
                  ? `This seals ${plural(changes.length, 'pending change')} into a new version.`
                  : 'No schema change is pending. Tenants that are behind get the newest version.'}
              </p>
              <Warnings warnings={[...new Set(changes.flatMap(({ warnings }) => warnings))]} />
            </>
          )}
        </Loaded>
      )}
      <Field label="Tenants" name="tenants" placeholder="All" hint="Or their ids, with commas between." />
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
      <Check name="dry_run" label="Dry run" hint="Try it on each tenant, and roll it back." />
    </FormDialog>
  );
}
