import { sql } from 'kysely';
import { catalogGauge } from '../jobs/catalog-gauge.js';
import type { Subject } from '../subject.js';
import { createDeployment } from './create.js';
import { cancelDeployment, listDeployments, listTenantDeployments, readDeployment, retryDeployment } from './routes.js';
import { runDeployments } from './run.js';
import { endRunner, expireRunners, pollRunner, startRunner } from './runner-routes.js';
import { catchUpStraggler, findStragglers } from './stragglers.js';
import { listDeploymentTenants } from './tenant-progress.js';
import { withdrawVersion } from './withdraw-route.js';

export const deployments: Subject = {
  name: 'Deployments',
  routes: [
    createDeployment,
    listDeployments,
    readDeployment,
    retryDeployment,
    cancelDeployment,
    listTenantDeployments,
    listDeploymentTenants,
    withdrawVersion,
    startRunner,
    pollRunner,
    endRunner,
  ],
  jobs: [runDeployments, catchUpStraggler],
  sweeps: [findStragglers, expireRunners],
  async start(services): Promise<void> {
    const failed = sql<{ value: number }>`SELECT count(*) AS value FROM workspaces WHERE 'failed' = (
      SELECT status FROM deployments WHERE workspace_id = workspaces.id AND NOT dry_run ORDER BY created_at DESC LIMIT 1)`;
    catalogGauge(services, 'tenantry_deployments_failed', 'Blueprints whose last deployment failed', failed, []);
  },
};
