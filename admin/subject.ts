import type { ApiRoute } from './http/route.js';
import type { Job, Sweep } from './jobs/job.js';
import type { Services } from './services.js';

/** What one folder of the control plane contributes. */
export interface Subject {
  /** Groups its routes in the OpenAPI document. */
  name: string;
  routes?: ApiRoute[];
  jobs?: Job<never>[];
  sweeps?: Sweep[];
  /** Runs before the node serves. */
  start?(services: Services): Promise<void>;
  /** Runs after its requests and jobs have ended, while the catalog is still open. */
  stop?(services: Services): Promise<void>;
}
