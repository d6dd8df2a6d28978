import type { VNode } from 'preact';
import type { Reply } from '../../../shared/client/index.js';
import { plural } from '../../lib/format.js';
import { Code } from '../../ui/code.js';
import { Select } from '../../ui/fields.js';
import { Notice, Warnings } from '../../ui/states.js';

export type Diff = Reply<'get', '/workspaces/{id}/diff'>;

const DECISIONS = [
  ['', 'Leave undecided'],
  ['keep', 'Keep: run them on every tenant'],
  ['dismiss', 'Dismiss: tenants never get them'],
] as const;

function script(steps: { statement: string }[]): string {
  return steps.map(({ statement }) => `${statement.replace(/;\s*$/, '')};`).join('\n');
}

/** All that a deployment of what is pending would ship, or leave out. */
export function Review({ diff: { changes, data_steps, warnings } }: { diff: Diff }): VNode {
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
