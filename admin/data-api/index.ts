import type { Subject } from '../subject.js';
import { corsRoutes } from './cors-routes.js';
import { tokenRoutes } from './token-routes.js';

/** Tokens and CORS. The routes that take a token come with their engine. */
export const dataApi: Subject = {
  name: 'Data API',
  routes: [...tokenRoutes, ...corsRoutes],
};
