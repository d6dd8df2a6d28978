import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { Reply } from '../../../shared/client/index.js';
import { TenantryError } from '../../lib/api.js';
import type { FormValues } from '../../lib/form-values.js';
import { plural } from '../../lib/format.js';
import { useLoad } from '../../lib/load.js';
import { useProject } from '../../lib/project.js';
import { go } from '../../lib/router.js';
import { Code } from '../../ui/code.js';
import { FormDialog } from '../../ui/dialog.js';
import { Check, Field, Select } from '../../ui/fields.js';
import { Loaded, Notice, Warnings } from '../../ui/states.js';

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

type Diff = Reply<'get', '/workspaces/{id}/diff'>;

const DECISIONS = [
  ['', 'Leave undecided'],
  ['keep', 'Keep: run them on every tenant'],
  ['dismiss', 'Dismiss: tenants never get them'],
] as const;

function script(steps: { statement: string }[]): string {
  return steps.map(({ statement }) => `${statement.replace(/;\s*$/, '')};`).join('\n');
}

/** All that a deployment of what is pending would ship, or leave out. */
function Review({ diff: { changes, data_steps, warnings } }: { diff: Diff }): VNode {
  const undecided = data_steps.filter(
    ({ kept, left_out_of, blocks_sealing }) => !kept && (blocks_sealing || !left_out_of),
  );
  const blocking = undecided.filter(({ blocks_sealing }) => blocks_sealing).length;
  return (
    <>
      <p class="muted">
        {changes.length > 0
          ? `This seals ${plural(changes.length, 'pending change')} into a new version.`
          : 'No schema change is pending. Tenants that are behind get the newest version.'}
      </p>
      {changes.length > 0 && <Code label="pending changes" text={script(changes)} />}
      {changes.some(({ withdrawn }) => withdrawn) && (
        <Notice tone="warn">Some of these were withdrawn. Keep, revert or remove each in the workspace first.</Notice>
      )}
      <Warnings warnings={[...new Set([...changes.flatMap((change) => change.warnings), ...warnings])]} />
      {undecided.length > 0 && (
        <>
          <Notice tone="warn">
            {`${plural(undecided.length, 'undecided data step')}. `}
            {blocking > 0 ? `Deploying needs a decision on ${blocking}.` : 'Tenants do not get what is not kept.'}
          </Notice>
          <Code label="undecided data steps" text={script(undecided)} />
          <Select
            label="Undecided steps"
            name="data_steps"
            options={DECISIONS}
            hint="Keep takes only backfills and a migration’s writes; the others stay in the workspace."
          />
        </>
      )}
    </>
  );
}
