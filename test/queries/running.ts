import { query } from '../support/postgres.js';
import type { TenantryNode } from '../support/tenantry.js';

/** The server's backends that are in the middle of a statement which holds `marker`. */
export function backendsRunning(node: TenantryNode, marker: string) {
  const active = "SELECT wait_event FROM pg_stat_activity WHERE state = 'active' AND strpos(query, $1) > 0";
  return query(node.serverUrl, active, [marker]);
}
