import type { Subject } from '../subject.js';
import { adoptionJob } from './adoption-job.js';
import { adopt } from './adoption-route.js';
import { exportTenant } from './export.js';
import { loadFile, loadLive } from './load.js';

export const transfers: Subject = {
  name: 'Transfers',
  routes: [loadLive, loadFile, exportTenant, adopt],
  jobs: [adoptionJob],
};
