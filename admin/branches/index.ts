import type { Subject } from '../subject.js';
import { copyBranch } from './copy.js';
import { expireBranches } from './lifecycle.js';
import { enforceQuotas } from './quota.js';
import { branchRoutes } from './routes.js';

export const branches: Subject = {
  name: 'Branches',
  routes: branchRoutes,
  jobs: [copyBranch],
  sweeps: [expireBranches, enforceQuotas],
};
