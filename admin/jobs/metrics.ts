import { sql } from 'kysely';
import { Gauge } from 'prom-client';
import type { Services } from '../services.js';

/** A task that is bound to one node has `@` and that node's id after its name, which would make labels without bound. */
const CENSUS = sql<{ job: string; state: string; count: number }>`
  SELECT split_part(task_identifier, '@', 1) AS job, count(*)::int,
    CASE WHEN locked_at IS NOT NULL THEN 'running' WHEN run_at > now() THEN 'scheduled' ELSE 'waiting' END AS state
  FROM graphile_worker.jobs GROUP BY job, state`;

export function registerJobMetrics({ catalog, metrics }: Services, jobNames: string[]): void {
  new Gauge({
    name: 'tenantry_jobs',
    help: "Jobs in the installation's queue: running, waiting for a node, or scheduled for later, as a retry is",
    // Prometheus keeps the label `job` for itself.
    labelNames: ['name', 'state'],
    registers: [metrics],
    async collect(): Promise<void> {
      // The other metrics are needed most while the catalog is down.
      const census = await CENSUS.execute(catalog).catch(() => undefined);
      this.reset();
      if (!census) return;
      for (const name of jobNames) this.set({ name, state: 'waiting' }, 0);
      for (const { job, state, count } of census.rows) this.set({ name: job, state }, count);
    },
  });
}
