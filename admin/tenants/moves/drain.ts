import { sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Server } from '../../../shared/catalog/tables/core.js';
import { ApiError } from '../../../shared/errors.js';
import type { Sweep } from '../../jobs/job.js';
import { claimServer } from '../../servers/dedicated.js';
import { chooseSharedServer, isCaptured } from '../../servers/placement.js';
import { databaseOfRoute } from '../../servers/store.js';
import type { Services } from '../../services.js';
import { lockTenant, transition } from '../transitions.js';
import { beginMove } from './job.js';
import { nameOfRoute, noteFailure } from './store.js';

const MOVES_A_SERVER = 2;
const RETRY_AFTER = '5 minutes';

interface RoutedDatabase {
  route_id: string;
  database_id: string;
}

/** Keeps moves going off each draining server until nothing lives there. What is busy now gets its turn later. */
export const drainServers: Sweep = {
  name: 'tenants.drain-servers',
  everyMs: 500,
  async run(services): Promise<void> {
    const { catalog } = services;
    const draining = catalog.selectFrom('servers').selectAll().where('status', '=', 'draining');
    for (const server of await draining.where('reachable', '=', true).execute()) {
      const next = await nextToMove(catalog, server);
      if (!next) continue;
      try {
        await catalog.transaction().execute((transaction) => moveOut(services, transaction, server, next));
      } catch (error) {
        if (!(error instanceof ApiError)) throw error;
        await noteFailure(catalog, next.database_id, error.message);
      }
    }
  },
};

async function nextToMove(catalog: Catalog, server: Server): Promise<RoutedDatabase | undefined> {
  const { rows } = await sql<RoutedDatabase>`
    SELECT routes.id AS route_id, database_id FROM routes
    JOIN databases d ON d.id = database_id
    LEFT JOIN tenants ON tenants.id = routes.owner_id
    WHERE server_id = ${server.id} AND d.kind <> 'scratch'
      AND coalesce(tenants.status, 'ready') IN ('ready', 'suspended', 'deleted')
      AND NOT EXISTS (SELECT FROM evacuations e WHERE e.server_id = ${server.id} AND e.database_id = d.id AND e.status <> 'left')
      AND NOT EXISTS (SELECT FROM moves WHERE moves.owner_id = routes.owner_id)
      AND NOT EXISTS (SELECT FROM failed_moves f WHERE f.database_id = d.id AND failed_at > now() - ${RETRY_AFTER}::interval)
      AND (SELECT count(*) FROM moves JOIN databases source ON source.id = source_id
        WHERE source.server_id = ${server.id}) < ${MOVES_A_SERVER}
    ORDER BY tenants.status = 'ready' DESC NULLS LAST LIMIT 1`.execute(catalog);
  return rows[0];
}

async function moveOut(
  services: Services,
  transaction: Catalog,
  server: Server,
  routed: RoutedDatabase,
): Promise<void> {
  const { owner_id: ownerId, kind } = await databaseOfRoute(transaction, routed.route_id);
  // Another node's sweep, or a user, may have come first.
  const tenant = kind === 'tenant' ? await lockTenant(transaction, ownerId) : undefined;
  await transaction.selectFrom('routes').select('id').where('id', '=', routed.route_id).forNoKeyUpdate().execute();
  const source = await databaseOfRoute(transaction, routed.route_id);
  const moving = await transaction.selectFrom('moves').select('id').where('owner_id', '=', ownerId).executeTakeFirst();
  if (moving || source.id !== routed.database_id) return;
  if (tenant?.status === 'ready') await transition(transaction, ownerId, 'move');
  else if (tenant && tenant.status !== 'suspended' && tenant.status !== 'deleted') return;
  const place = { engine: server.engine, region: server.drain_region ?? server.region };
  const target =
    server.kind === 'shared'
      ? await chooseSharedServer(
          services,
          {
            ...place,
            name: await nameOfRoute(transaction, routed.route_id),
            captured: await isCaptured(transaction, ownerId),
          },
          transaction,
        )
      : await claimServer(services, transaction, { ...place, tenantId: ownerId });
  await beginMove(transaction, routed.route_id, source, target);
}
