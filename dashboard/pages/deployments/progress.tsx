import type { VNode } from 'preact';
import type { Item } from '../../lib/api.js';

export type Deployment = Item<'/deployments', 'jobs'>;

export function isUnderWay({ status }: Deployment): boolean {
  return status === 'pending' || status === 'running';
}

/** The whole fleet as one bar: done, deferred or skipped, failed, and the rest still waiting. */
export function FleetBar({ of }: { of: Deployment }): VNode {
  const { total_tenants: total, completed_tenants: done, failed_tenants: failed } = of;
  const deferred = of.deferred_tenants + of.skipped_tenants;
  const share = (count: number): string => `${(100 * count) / (total || 1)}%`;
  return (
    <div
      role="progressbar"
      aria-label="Progress"
      aria-valuenow={Math.floor(of.progress * 100)}
      aria-valuetext={of.progress_display}
    >
      <svg class="fleet-bar" aria-hidden="true">
        <rect class="good" height="100%" width={share(done)} />
        <rect class="warn" height="100%" x={share(done)} width={share(deferred)} />
        <rect class="bad" height="100%" x={share(done + deferred)} width={share(failed)} />
      </svg>
    </div>
  );
}
