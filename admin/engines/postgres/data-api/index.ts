import type { Subject } from '../../../subject.js';
import { exportRoutes } from './export.js';
import { queryRoutes } from './query.js';
import { callTrail, trimCalls } from './usage.js';

export const dataApi: Subject = {
  name: 'Data API',
  routes: [...queryRoutes, ...exportRoutes],
  sweeps: [trimCalls],
  stop: (services) => callTrail(services).close(),
};
