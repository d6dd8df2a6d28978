import type { Subject } from '../subject.js';
import { createDeployment } from './create.js';
import { cancelDeployment, listDeployments, listTenantDeployments, readDeployment, retryDeployment } from './routes.js';
import { runDeployments } from './run.js';
import { catchUpStraggler, findStragglers } from './stragglers.js';
import { listDeploymentTenants } from './tenant-progress.js';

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
  ],
  jobs: [runDeployments, catchUpStraggler],
  sweeps: [findStragglers],
};
