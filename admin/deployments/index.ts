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
};
