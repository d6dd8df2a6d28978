import type { Subject } from '../subject.js';
import { endRunner, expireRunners, pollRunner, startRunner } from './command/runners.js';
import { createDeployment } from './create.js';
import { cancelDeployment, listDeployments, listTenantDeployments, readDeployment, retryDeployment } from './routes.js';
import { runDeployments } from './run.js';
import { catchUpStraggler, findStragglers } from './stragglers.js';
import { listDeploymentTenants } from './tenant-progress.js';
import { withdrawVersion } from './withdrawal/route.js';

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
