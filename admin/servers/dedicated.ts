/** Giving a server to a tenant, and taking it back: a registered one where there is one, else a local cluster. */

import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Server } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { beginArchiving, stopArchiving } from '../backup-store/archive.js';
import { enqueue, type Job } from '../jobs/job.js';
import type { Services } from '../services.js';
import { dropDatabase } from './databases.js';
import { destroyCluster, recordLocalServer, startLocalServer } from './local.js';
import { findDatabases } from './store.js';

interface Claim {
  engine: string;
  tenantId: string;
  region: string;
  /** Whether a local cluster will do although it is in another region. */
  anyRegion?: boolean;
}

/** All of a tenant's level 2 databases of one engine and region share a server. Follow it with `openServer`, on its home. */
export async function claimServer(services: Services, transaction: Catalog, claim: Claim): Promise<Server> {
  const { engine, tenantId, region } = claim;
  const candidates = transaction
    .selectFrom('servers')
    .selectAll()
    .where('engine', '=', engine)
    .where('kind', '=', 'dedicated')
    .where('region', '=', region)
    .where('status', 'in', ['starting', 'active'])
    .orderBy('created_at')
    .limit(1);
  const own = await candidates.where('tenant_id', '=', tenantId).executeTakeFirst();
  if (own) return own;
  const unclaimed = candidates.where('tenant_id', 'is', null).where('provider', '=', 'registered');
  const free = await unclaimed.where('reachable', '=', true).forUpdate().skipLocked().executeTakeFirst();
  if (free) {
    await transaction.updateTable('servers').set({ tenant_id: tenantId }).where('id', '=', free.id).execute();
    return { ...free, tenant_id: tenantId };
  }
  const home = services.config.region;
  if (region === home) return recordLocalServer(services, transaction, claim);
  if (claim.anyRegion) return claimServer(services, transaction, { engine, tenantId, region: home });
  throw new ApiError(
    'bad_request',
    `No dedicated server is free in region ${JSON.stringify(region)}; have the operator register one, or choose region "${home}".`,
  );
}

/** Makes a claimed server ready for databases. */
export async function openServer(services: Services, server: Server): Promise<Server> {
  const open = server.status === 'starting' ? await startLocalServer(services, server) : server;
  await beginArchiving(services, open);
  return open;
}

/** Has a tenant's server destroyed if it is local, else emptied for the next tenant. No route may point to it. */
export async function retireServer(transaction: Catalog, server: Server): Promise<void> {
  await transaction
    .updateTable('servers')
    .set({ status: 'removing' })
    .where('id', '=', server.id)
    .where('tenant_id', 'is not distinct from', server.tenant_id)
    // A registered server that is being drained must not come back into use.
    .where((eb) => eb('provider', '=', 'local').or('status', '!=', 'draining'))
    .execute();
  await enqueue(transaction, retirement, { serverId: server.id }, { key: server.id, homeId: server.home_id });
}

/** Has a tenant's server retired at that time, unless a database is there by then, or on its way. */
export function releaseIfUnused(transaction: Catalog, { id, tenant_id }: Server, runAt?: Date): Promise<void> {
  return enqueue(transaction, release, { serverId: id, tenantId: tenant_id }, { key: id, runAt });
}

export const release: Job<{ serverId: string; tenantId: string | null }> = {
  name: 'servers.release',
  tries: Number.POSITIVE_INFINITY,
  run: ({ catalog }, { serverId, tenantId }) =>
    catalog.transaction().execute(async (transaction) => {
      // Whoever claims a server for a tenant holds this lock.
      await transaction.selectFrom('tenants').select('id').where('id', '=', tenantId).forNoKeyUpdate().execute();
      const { rows } = await sql<Server>`
        SELECT * FROM servers WHERE id = ${serverId} AND tenant_id = ${tenantId}
          AND NOT EXISTS (SELECT FROM databases WHERE server_id = servers.id AND kind = 'tenant'
            AND coalesce(drop_after > clock_timestamp(), true))
          AND NOT EXISTS (SELECT FROM moves WHERE target_server_id = servers.id)`.execute(transaction);
      for (const server of rows) await retireServer(transaction, server);
    }),
};

export const retirement: Job<{ serverId: string }> = {
  name: 'servers.retire',
  tries: Number.POSITIVE_INFINITY,
  run: (services, { serverId }) => finishRetiring(services, serverId),
};

/** What the job does, for a caller on the server's home who would rather not wait for it. */
export async function finishRetiring(services: Services, serverId: string): Promise<void> {
  const { catalog } = services;
  // Listed first: once another run has freed the server, the next tenant's databases may appear.
  const databases = await findDatabases(catalog, (eb) => eb('server_id', '=', serverId));
  const server = await catalog.selectFrom('servers').selectAll().where('id', '=', serverId).executeTakeFirst();
  if (server?.status !== 'removing' && server?.status !== 'draining') return;
  if (server.evacuated_at) return releaseEvacuated(catalog, server);
  if (server.provider === 'local') {
    // First, because the foreign key refuses it while a route points there.
    await catalog.deleteFrom('databases').where('server_id', '=', serverId).execute();
    await destroyCluster(services, server);
    await catalog.deleteFrom('servers').where('id', '=', serverId).execute();
    return;
  }
  await stopArchiving(services, server);
  for (const database of databases) await dropDatabase(services, database);
  await catalog
    .updateTable('servers')
    .set({ tenant_id: null, status: server.status === 'removing' ? 'active' : server.status })
    .where('id', '=', serverId)
    .where('status', '=', server.status)
    .where('tenant_id', '=', server.tenant_id)
    .execute();
}

/** Parts an evacuated server from its tenant, once no route points there. It keeps whatever it holds. */
export async function releaseEvacuated(catalog: Catalog, { id }: Pick<Server, 'id'>): Promise<void> {
  const here = catalog.selectFrom('databases').innerJoin('routes', 'routes.database_id', 'databases.id');
  if (await here.select('routes.id').where('server_id', '=', id).executeTakeFirst()) return;
  await catalog.deleteFrom('databases').where('server_id', '=', id).execute();
  const archive = catalog.updateTable('wal_archives').where('server_id', '=', id).where('ended_at', 'is', null);
  await archive.set({ ended_at: new Date() }).execute();
  await catalog.updateTable('servers').set({ tenant_id: null, status: 'draining' }).where('id', '=', id).execute();
}
