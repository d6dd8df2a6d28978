import type { BackendRole } from '../../../../shared/access.js';
import type { Core } from '../../../engine.js';
import type { Port } from '../../../routing/projects.js';
import type { LiveRoute } from '../../../routing/route.js';
import type { SharedListeners } from '../listen/shared-listener.js';
import type { PostgresPool } from '../pool/pool.js';
import type { Schemas } from '../state/schemas.js';

/** What all sessions of a process share. */
export interface Services extends Core {
  schemas: Schemas;
  listeners: SharedListeners;
  poolFor(route: LiveRoute, role: BackendRole, mode: Port): PostgresPool;
}
