import type { RawBuilder } from 'kysely';
import { type ExpressionBuilder, type ExpressionWrapper, type SqlBool, sql } from 'kysely';
import type { Catalog, Tables } from '../../shared/catalog/catalog.js';
import type { ServerLogin } from '../../shared/catalog/server-address.js';
import type { PlacedDatabase, Server } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { isUuid } from '../http/fields.js';
import type { Services } from '../services.js';

/** The first server's, unless no shared server there takes databases any more and one elsewhere does. */
export function defaultRegionSql(engine?: string): RawBuilder<string> {
  return sql`(
    SELECT region FROM servers WHERE kind = 'shared' AND 'tenants' <> ALL(lacks) AND engine = coalesce(${engine ?? null}, engine)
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
