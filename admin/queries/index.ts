import type { Subject } from '../subject.js';
import { logRoutes } from './logs.js';
import { trimLogs } from './retention.js';
import { queryRoutes } from './routes.js';
import { readTraffic } from './traffic.js';
import { readUsage, recordStorage, trimUsage } from './usage.js';

export const queries: Subject = {
  name: 'Queries',
  routes: [...queryRoutes, ...logRoutes, readTraffic, readUsage],
  sweeps: [trimLogs, recordStorage, trimUsage],
};
