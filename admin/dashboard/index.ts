import type { Subject } from '../subject.js';
import { pageRoutes } from './routes.js';

export const dashboard: Subject = { name: 'Dashboard', routes: pageRoutes };
