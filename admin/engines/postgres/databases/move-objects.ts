/** What a move leaves on a server, and how to remove it. PostgreSQL will not drop a database that still has these. */

import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import type { Services } from '../../../services.js';
import { queryServer, withDatabase } from '../servers/connections.js';

/** The name of a move's publication, subscription and scratch schema. */
export const MOVE_OBJECT = 'tenantry_move';

/** Keeps a workspace's event triggers from taking a move's statements for the user's. */
export const UNCAPTURED = 'SET session_replication_role = replica;';

/** The role as which the target reads the source's changes. */
export function senderRole(source: { name: string }): string {
  return `${source.name}_sender`;
}

export async function dropSubscription(services: Services, target: PlacedDatabase): Promise<void> {
  const find = 'SELECT FROM pg_subscription JOIN pg_database d ON d.oid = subdbid WHERE datname = $1';
  if ((await queryServer(services, target.server, find, [target.name])).length === 0) return;
  // Parted from its slot, it goes without asking the source, which may be down.
  await withDatabase(services, target, 'superuser', (client) =>
    client.query(`${UNCAPTURED}
      ALTER SUBSCRIPTION ${MOVE_OBJECT} DISABLE;
      ALTER SUBSCRIPTION ${MOVE_OBJECT} SET (slot_name = NONE);
      DROP SUBSCRIPTION ${MOVE_OBJECT}`),
  );
}

export async function dropSlot(services: Services, source: PlacedDatabase): Promise<void> {
  const slots = `FROM pg_replication_slots WHERE database = '${source.name}'`;
  if ((await queryServer(services, source.server, `SELECT ${slots}`)).length === 0) return;
  // A slot that is still being made vanishes with its process.
  await queryServer(services, source.server, `SELECT pg_terminate_backend(active_pid, 5000) ${slots}`);
  await queryServer(services, source.server, `SELECT pg_drop_replication_slot(slot_name) ${slots}`);
}
