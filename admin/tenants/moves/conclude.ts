import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { PlacedDatabase, Server } from '../../../shared/catalog/tables/core.js';
import type { Move } from '../../../shared/catalog/tables/tenants.js';
import { audit } from '../../audit/record.js';
import { catchUpTenant } from '../../blueprints/catch-up.js';
import { engineOf } from '../../engine.js';
import { discardDatabase, dropDatabase } from '../../servers/databases.js';
import { finishRetiring, retireServer } from '../../servers/dedicated.js';
import { databaseOfRoute, findDatabase, findDatabases, serversOfTenant } from '../../servers/store.js';
import type { Services } from '../../services.js';
import { findTenant, setLastError } from '../store.js';
import { releaseRoutes } from '../switch.js';
import { allows, transition } from '../transitions.js';
import { findMove, noteFailure } from './store.js';

/** Removes what an attempt that did not switch has made on either side. */
export async function undoAttempt(services: Services, move: Move, source: PlacedDatabase | undefined): Promise<void> {
  // Not by `target_id`, as a crash may have come before that was recorded.
  const copies = await findDatabases(services.catalog, (eb) =>
    eb.and([
      eb('owner_id', '=', move.owner_id),
      eb('server_id', '=', move.target_server_id),
      eb('kind', 'in', ['tenant', 'workspace', 'branch']),
      eb('created_at', '>=', move.created_at),
      eb('drop_after', 'is not', null),
    ]),
  );
  for (const { id } of copies) await discardDatabase(services.catalog, id);
  if (source && move.target_id) await engineOf(source.server).replication.releaseSource(services, move, source);
  for (const { id } of copies) await dropSoon(services, id);
  await services.catalog.updateTable('moves').set({ target_id: null, reverts: [] }).where('id', '=', move.id).execute();
}

/** Ends a move on whichever side its route is. `reason` is for when that is not the target. Safe to repeat. */
export async function concludeMove(services: Services, moveId: string, reason: string): Promise<void> {
  const { catalog } = services;
  const move = await findMove(catalog, moveId);
  if (!move) return;
  await releaseRoutes(services, move.owner_id);
  const current = await databaseOfRoute(catalog, move.route_id);
  const error = current.id === move.target_id ? undefined : `The move failed, and nothing was changed: ${reason}`;
  if (error) {
    await setLastError(catalog, move.owner_id, error);
    await undoAttempt(services, move, current.id === move.source_id ? current : undefined);
    await noteFailure(catalog, move.source_id, reason);
  } else {
    await engineOf(current.server).replication.releaseTarget(services, current);
    await dropSoon(services, move.source_id);
  }
  await giveBackServers(services, move.owner_id);
  await catchUpTenant(services, move.owner_id).catch(leaveForLater(services));
  await catalog.transaction().execute((transaction) => recordEnd(transaction, move, current.server, error));
}

async function recordEnd(transaction: Catalog, move: Move, server: Server, error: string | undefined): Promise<void> {
  await transaction.deleteFrom('moves').where('id', '=', move.id).execute();
  const tenant = await findTenant(transaction, move.owner_id);
  if (!tenant) return;
  if (allows(tenant, 'settle')) await transition(transaction, tenant.id, 'settle', { error });
  const details = {
    tenant_id: tenant.name,
    isolation_level: server.kind === 'shared' ? 1 : 2,
    region: server.region,
    error,
  };
  await audit(transaction, { projectId: tenant.project_id }, error ? 'tenant.move_failed' : 'tenant.moved', details);
}

/** The dedicated server that was left, or the one that was claimed in vain. */
async function giveBackServers(services: Services, tenantId: string): Promise<void> {
  const { catalog, homeId } = services;
  const routed = catalog.selectFrom('routes').innerJoin('databases', 'databases.id', 'database_id').select('server_id');
  const used = await routed.where('routes.owner_id', '=', tenantId).execute();
  for (const server of await serversOfTenant(catalog, tenantId)) {
    if (used.some(({ server_id }) => server_id === server.id)) continue;
    await catalog.transaction().execute((transaction) => retireServer(transaction, server));
    if ((server.home_id ?? homeId) === homeId) await finishRetiring(services, server.id).catch(leaveForLater(services));
  }
}

/** For a discarded database: now if its server is up, so that nothing is left when the tenant is ready again. */
async function dropSoon(services: Services, databaseId: string): Promise<void> {
  const database = await findDatabase(services.catalog, databaseId);
  if (database) await dropDatabase(services, database).catch(leaveForLater(services));
}

function leaveForLater({ log }: Services): (error: unknown) => void {
  return (error) => log.warn({ err: error }, 'a step after a move is left for later');
}
