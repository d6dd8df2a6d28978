/** Keeps `servers.reachable` true to the facts, and refuses work that needs a server which is not. */

import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Outage, PlacedDatabase, Server } from '../../shared/catalog/tables/core.js';
import type { EventType } from '../audit/events.js';
import { engineOf } from '../engine.js';
import type { Services } from '../services.js';
import { serverUnreachable } from './outages.js';
import { findDatabases } from './store.js';

/** How many of its databases a server is known by. */
const SAMPLE = 20;

interface Finding {
  outage: Outage | null;
  systemId?: string;
  cause?: unknown;
}

/** Probes it now and records the finding. A failure that is news counts only when it is repeated. */
export async function checkServer(services: Services, server: Server): Promise<Outage | null> {
  if (await isWatchedByAnother(services, server)) return server.outage;
  let finding = await probeServer(services, server);
  if (finding.outage && finding.outage !== server.outage) finding = await probeServer(services, server);
  services.checkpoint();
  await record(services, server, finding);
  return finding.outage;
}

export async function requireReachable(services: Services, server: Server): Promise<void> {
  const outage = await checkServer(services, server);
  if (outage) throw serverUnreachable(server, outage);
}

/** For work on the databases of a tenant, workspace or branch, which would otherwise fail only much later. */
export async function requireServersOf(services: Services, ownerId: string): Promise<void> {
  const routed = services.catalog.selectFrom('routes').select('database_id').where('routes.owner_id', '=', ownerId);
  const databases = await findDatabases(services.catalog, (eb) => eb('id', 'in', routed));
  const servers = new Map(databases.map(({ server }) => [server.id, server]));
  await Promise.all([...servers.values()].map((server) => requireReachable(services, server)));
}

/** Whether a node has been seen of late. */
export async function isPresent(catalog: Catalog, homeId: string): Promise<boolean> {
  const seen = catalog.selectFrom('backup_nodes').select('home_id').where('home_id', '=', homeId);
  return (await seen.where('seen_at', '>', sql<Date>`now() - interval '20 seconds'`).executeTakeFirst()) !== undefined;
}

/** Another node's clusters listen on that node's loopback, so its word counts for as long as it is there. */
async function isWatchedByAnother({ catalog, homeId }: Services, { home_id }: Server): Promise<boolean> {
  return home_id !== null && home_id !== homeId && (await isPresent(catalog, home_id));
}

/** Whether it is there, and is still the one that holds our databases. */
async function probeServer(services: Services, server: Server): Promise<Finding> {
  const { identity, ...failure } = await engineOf(server).servers.probe(
    services,
    server,
    await sampleOf(services, server),
  );
  if (!identity) return failure;
  if (identity.standby) return { outage: 'standby' };
  // One that has been moved away meanwhile is not missed.
  const current = identity.missing.length > 0 ? await sampleOf(services, server) : [];
  const lost = current.filter(({ name }) => identity.missing.includes(name)).length;
  // An upgrade changes the identifier, and servers made from one image share it, so it does not tell by itself.
  const stranger = server.system_id !== null && server.system_id !== identity.systemId;
  if (lost > 0 && (stranger || lost === current.length)) return { outage: 'replaced' };
  return { outage: null, systemId: identity.systemId };
}

/** The oldest databases in use there. */
export function sampleOf({ catalog }: Services, server: Server): Promise<PlacedDatabase[]> {
  const oldest = catalog
    .selectFrom('databases')
    .innerJoin('routes', 'routes.database_id', 'databases.id')
    .select('databases.id')
    .where('server_id', '=', server.id)
    .orderBy('databases.created_at')
    .limit(SAMPLE);
  return findDatabases(catalog, (eb) => eb('id', 'in', oldest));
}

async function record({ catalog, log }: Services, server: Server, finding: Finding): Promise<void> {
  const { outage, systemId: system_id = server.system_id, cause } = finding;
  if (outage === server.outage && server.reachable === !outage && system_id === server.system_id) return;
  await catalog.transaction().execute(async (transaction) => {
    const current = await transaction
      .selectFrom('servers')
      .select('reachable')
      .where('id', '=', server.id)
      // It may have been given another address or password meanwhile.
      .where('address', '=', server.address)
      .where('sealed_password', '=', server.sealed_password)
      .forNoKeyUpdate()
      .executeTakeFirst();
    if (!current) return;
    const found = { outage, reachable: !outage, system_id };
    await transaction.updateTable('servers').set(found).where('id', '=', server.id).execute();
    if (current.reachable !== found.reachable) await tellOfTenants(transaction, server, outage);
  });
  if (outage) log.warn({ err: cause, server: server.id, outage }, 'a server cannot be reached');
  else if (server.outage) log.info({ server: server.id }, 'a server is back');
}

async function tellOfTenants(transaction: Catalog, server: Server, outage: Outage | null): Promise<void> {
  const event: EventType = outage ? 'tenant.unreachable' : 'tenant.reachable';
  await sql`
    SELECT tell_webhooks(tenants.project_id, ${event}, jsonb_strip_nulls(jsonb_build_object(
      'tenant_id', tenants.name, 'databases', jsonb_agg(routes.name), 'outage', ${outage}::text)))
    FROM databases JOIN routes ON database_id = databases.id JOIN tenants ON tenants.id = routes.owner_id
    WHERE server_id = ${server.id} AND status <> 'deleted' GROUP BY tenants.id`.execute(transaction);
}
