import { catchUpTenant } from '../blueprints/catch-up.js';
import { enqueue, type Job, type Sweep } from '../jobs/job.js';
import { finishDeployment } from './finish.js';

export const catchUpStraggler: Job<{ tenantId: string }> = {
  name: 'deployments.catch-up',
  tries: 1,
  run: async (services, { tenantId }) => void (await catchUpTenant(services, tenantId)),
};

/**
 * A tenant can be passed over just after it has caught up, and just before it is `ready` again. Deployments
 * that wait for such a tenant, or for a move, end here.
 */
export const findStragglers: Sweep = {
  name: 'deployments.find-stragglers',
  everyMs: 2_000,
  async run({ catalog }): Promise<void> {
    const stragglers = await catalog
      .selectFrom('deployment_tenants as turn')
      .innerJoin('deployments', 'deployments.id', 'turn.deployment_id')
      .innerJoin('tenants', 'tenants.id', 'turn.tenant_id')
      .select('tenant_id')
      .distinct()
      .where('turn.status', '=', 'deferred')
      .where('tenants.status', '=', 'ready')
      .where('deployments.status', '<>', 'cancelled')
      .where('dry_run', '=', false)
      .execute();
    for (const { tenant_id } of stragglers) {
      await enqueue(catalog, catchUpStraggler, { tenantId: tenant_id }, { key: tenant_id });
    }
    const waiting = catalog.selectFrom('deployments').selectAll().where('waiting', '=', true);
    for (const deployment of await waiting.where('status', '=', 'running').execute()) {
      await catalog.transaction().execute((transaction) => finishDeployment(transaction, deployment));
    }
  },
};
