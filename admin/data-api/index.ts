import { exportRoutes } from '../engines/postgres/data-api/export.js';
import { queryRoutes } from '../engines/postgres/data-api/query.js';
import { callTrail, trimCalls } from '../engines/postgres/data-api/usage.js';
import type { Subject } from '../subject.js';
import { corsRoutes } from './cors-routes.js';
import { tokenRoutes } from './token-routes.js';

export const dataApi: Subject = {
  name: 'Data API',
  routes: [...tokenRoutes, ...corsRoutes, ...queryRoutes, ...exportRoutes],
  sweeps: [trimCalls],
  stop: (services) => callTrail(services).close(),
};
