import type { Subject } from '../subject.js';
import { logRoutes } from './logs.js';
import { trimLogs } from './retention.js';
import { queryRoutes } from './routes.js';
import { expireResults, resultRoutes } from './stored-results.js';
import { readTraffic } from './traffic.js';
import { readUsage, recordStorage, trimUsage } from './usage.js';

export const queries: Subject = {
  name: 'Queries',
  routes: [...queryRoutes, ...resultRoutes, ...logRoutes, readTraffic, readUsage],
  sweeps: [expireResults, trimLogs, recordStorage, trimUsage],
};
