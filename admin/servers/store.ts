import type { RawBuilder } from 'kysely';
import { type ExpressionBuilder, type ExpressionWrapper, type SqlBool, sql } from 'kysely';
import type { Catalog, Tables } from '../../shared/catalog/catalog.js';
import type { ServerLogin } from '../../shared/catalog/server-address.js';
import type { PlacedDatabase, Server } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { isUuid } from '../http/fields.js';
import type { Services } from '../services.js';
import { serverUnreachable } from './outages.js';

/** The first server's, unless no shared server there takes databases any more and one elsewhere does. */
export function defaultRegionSql(engine?: string): RawBuilder<string> {
  return sql`(
    SELECT region FROM servers WHERE kind = 'shared' AND engine = coalesce(${engine ?? null}, engine)
    ORDER BY status = 'active' DESC, region = (SELECT region FROM servers WHERE is_first) DESC, created_at LIMIT 1)`;
}

type DatabaseFilter = (eb: ExpressionBuilder<Tables, 'databases'>) => ExpressionWrapper<Tables, 'databases', SqlBool>;

export async function findDatabases(catalog: Catalog, filter: DatabaseFilter): Promise<PlacedDatabase[]> {
  const databases = await catalog.selectFrom('databases').selectAll().where(filter).execute();
  if (databases.length === 0) return [];
  const ids = [...new Set(databases.map((database) => database.server_id))];
  const servers = await catalog.selectFrom('servers').selectAll().where('id', 'in', ids).execute();
  return databases.flatMap((database) => {
    const server = servers.find(({ id }) => id === database.server_id);
    return server ? [{ ...database, server }] : [];
  });
}

export async function findDatabase(catalog: Catalog, id: string): Promise<PlacedDatabase | undefined> {
  return (await findDatabases(catalog, (eb) => eb('id', '=', id)))[0];
}

/** The database that a route points to at this moment. */
export async function databaseOfRoute(catalog: Catalog, routeId: string): Promise<PlacedDatabase> {
  const [database] = await findDatabases(catalog, (eb) =>
    eb('id', '=', eb.selectFrom('routes').select('database_id').where('routes.id', '=', routeId)),
  );
  if (!database)
    throw new ApiError('conflict', 'This database is being created or deleted; try again when it is ready.');
  return database;
}

export function requireServer(catalog: Catalog, id: string): Promise<Server> {
  const missing = (): ApiError =>
    new ApiError('not_found', 'There is no such server; GET /servers lists them.', { reason: 'no_such_server' });
  if (!isUuid(id)) throw missing();
  return catalog.selectFrom('servers').selectAll().where('id', '=', id).executeTakeFirstOrThrow(missing);
}

export function superuserLogin({ vault }: Services, server: Server, database?: string): ServerLogin {
  const password = vault.decrypt(server.sealed_password);
  return {
    address: server.address,
    user: server.superuser,
    password,
    database: database ?? server.maintenance_database,
  };
}

/** Databases in use, and those on their way. */
const LOAD = sql<number>`
  (SELECT count(*) FROM databases
   WHERE server_id = servers.id AND drop_after IS NULL AND kind IN ('tenant', 'workspace', 'branch'))
  + (SELECT count(*) FROM moves WHERE target_server_id = servers.id)`;

interface Placement {
  engine: string;
  /** By default, the first server's. */
  region?: string;
  /** A server's id for each database that the caller is making there and has not recorded yet. */
  building?: readonly string[];
  lastResorts?: readonly string[];
}

/** The least loaded shared server that fits. */
export async function chooseSharedServer(
  catalog: Catalog,
  { engine, region, building = [], lastResorts = [] }: Placement,
): Promise<Server> {
  const servers = await catalog
    .selectFrom('servers')
    .selectAll()
    .select(LOAD.as('load'))
    .where('engine', '=', engine)
    .where('kind', '=', 'shared')
    .where('status', '=', 'active')
    .where('region', '=', region ?? defaultRegionSql(engine))
    .orderBy('created_at')
    .execute();
  for (const server of servers) server.load += building.filter((id) => id === server.id).length;
  const rank = ({ id, reachable }: Server): number => (reachable ? Number(lastResorts.includes(id)) : 2);
  const [server] = servers.sort((a, b) => rank(a) - rank(b) || a.load - b.load);
  // One that is down or hangs may be back by now, so it is tried.
  if (server?.outage && server.outage !== 'down' && server.outage !== 'hung')
    throw serverUnreachable(server, server.outage);
  if (server) return server;
  const problem = region
    ? `in region ${JSON.stringify(region)}; GET /regions lists the regions`
    : 'in any region; have the operator register one, or end a drain';
  throw new ApiError(
    'bad_request',
    `No shared server takes new databases ${problem}.`,
    region ? { reason: 'no_server_in_region', region } : {},
  );
}

export async function defaultRegion(catalog: Catalog): Promise<string> {
  return (await catalog.selectNoFrom(defaultRegionSql().as('region')).executeTakeFirstOrThrow()).region;
}

/** The dedicated servers that a tenant holds, the newest first. */
export function serversOfTenant(catalog: Catalog, tenantId: string): Promise<Server[]> {
  return catalog
    .selectFrom('servers')
    .selectAll()
    .where('tenant_id', '=', tenantId)
    .orderBy('created_at', 'desc')
    .execute();
}
