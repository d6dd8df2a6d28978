import { sql } from 'kysely';
import type pg from 'pg';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Database, PlacedDatabase, Server } from '../../shared/catalog/tables/core.js';
import { familyRole, loginRole } from '../../shared/engines/postgres/roles.js';
import { limitTempFilesSql } from '../../shared/engines/postgres/temp-file-limit.js';
import { codeOf } from '../../shared/errors.js';
import { randomHex } from '../../shared/secrets/tokens.js';
import { dropSlot, dropSubscription, senderRole } from '../engines/postgres/databases/move-objects.js';
import {
  admitLoginsSql,
  allowTempSql,
  createRolesSql,
  defaultPrivilegesSql,
  familyRoles,
  hardenSql,
  loginRoles,
} from '../engines/postgres/databases/privileges.js';
import { queryServer, withDatabase, withServer } from '../engines/postgres/servers/connections.js';
import type { Services } from '../services.js';

const DEFAULT_KEEP_FOR = '1 hour';
const BRIEFLY = '20 seconds';
const RENEW_EVERY_MS = 2_000;
const ROLE_STILL_NEEDED = '2BP01';

export interface NewDatabase {
  server: Server;
  kind: Database['kind'];
  ownerId: string;
  family: string;
  /**
   * `empty`; `for-restore`, which leaves default privileges to the dump; or a database to copy,
   * of the same server and family, to which no one is connected.
   */
  content: 'empty' | 'for-restore' | PlacedDatabase;
  /** A PostgreSQL interval. It is dropped after that unless `keepDatabase` is called. */
  keepFor?: string;
}

export function newFamily(): string {
  return `tf_${randomHex(8)}`;
}

/** Creates a database with its login roles. Call `keepDatabase` in the transaction that puts it to use. */
export async function createDatabase(services: Services, wanted: NewDatabase): Promise<PlacedDatabase> {
  const { server, family, content } = wanted;
  const secret = randomHex(32);
  const row = await services.catalog
    .insertInto('databases')
    .values({
      server_id: server.id,
      name: `td_${randomHex(8)}`,
      family,
      kind: wanted.kind,
      owner_id: wanted.ownerId,
      sealed_secret: services.vault.encrypt(secret),
      drop_after: sql`now() + ${wanted.keepFor ?? DEFAULT_KEEP_FOR}::interval`,
    })
    .returningAll()
    .executeTakeFirstOrThrow();
  const database = { ...row, server };
  try {
    const source = typeof content === 'string' ? "template0 ENCODING 'UTF8'" : content.name;
    const roles = await createRolesSql(database, secret);
    const limits = server.kind === 'shared' ? limitTempFilesSql(services.config.tempLimitMb, database.name) : '';
    await withServer(services, server, async (client) => {
      await client.query(`CREATE DATABASE ${database.name} TEMPLATE ${source} ALLOW_CONNECTIONS false`);
      await client.query(`${lockFamilySql(family)} ${roles} ${limits} ${admitLoginsSql(database)}`);
    });
    const inside = insideSql(family, content);
    if (inside) await withDatabase(services, database, 'superuser', (client) => client.query(inside));
    return database;
  } catch (error) {
    await discardDatabase(services.catalog, database.id).catch(() => {});
    throw error;
  }
}

function insideSql(family: string, content: NewDatabase['content']): string | undefined {
  if (content === 'empty') return hardenSql(family) + defaultPrivilegesSql(family);
  if (content === 'for-restore') return hardenSql(family);
  if (content.kind === 'template') return undefined;
  // Large objects belong to the login that made them, which must remain free to be dropped.
  return `REASSIGN OWNED BY ${loginRoles(content).join(', ')} TO ${familyRole(family, 'owner')}`;
}

export async function keepDatabase(catalog: Catalog, id: string): Promise<void> {
  await catalog
    .updateTable('databases')
    .set({ drop_after: null })
    .where('id', '=', id)
    .where((eb) => eb.or([eb('drop_after', 'is', null), eb('drop_after', '>', sql<Date>`clock_timestamp()`)]))
    .returning('id')
    .executeTakeFirstOrThrow(() => new Error('The new database was given up before it could be put to use.'));
}

/**
 * Runs `work`, which creates databases for `ownerId` with the `keepFor` that it is given, and renews that time while
 * it lasts. However slow the work, a crash leaves those databases behind only briefly.
 */
export async function whileBuilding<Result>(
  { catalog }: Services,
  ownerId: string,
  work: (keepFor: string) => Promise<Result>,
): Promise<Result> {
  const renewal = catalog
    .updateTable('databases')
    .set({ drop_after: sql`now() + ${BRIEFLY}::interval` })
    .where('owner_id', '=', ownerId)
    .where(sql<boolean>`drop_after BETWEEN clock_timestamp() AND now() + ${BRIEFLY}::interval`);
  const timer = setInterval(() => void renewal.execute().catch(() => {}), RENEW_EVERY_MS);
  try {
    return await work(BRIEFLY);
  } finally {
    clearInterval(timer);
  }
}

/** Has it dropped soon, however long its server is down. No route may point to it any more. */
export async function discardDatabase(catalog: Catalog, id: string): Promise<void> {
  await catalog.updateTable('databases').set({ drop_after: sql`now()` }).where('id', '=', id).execute();
}

/** Drops it now, with its roles and its row. Safe to repeat. No route may point to it any more. */
export async function dropDatabase(services: Services, database: PlacedDatabase): Promise<void> {
  // Waits for a transaction that has called `keepDatabase`, whose route cannot be seen yet.
  await services.catalog.selectFrom('databases').select('id').where('id', '=', database.id).forUpdate().execute();
  const routed = services.catalog.selectFrom('routes').select('id').where('database_id', '=', database.id);
  if (await routed.executeTakeFirst()) throw new Error(`Database ${database.name} is still in use by a route.`);
  // A server that was given up is not waited for.
  if (!database.server.evacuated_at || database.server.reachable) await dropFromServer(services, database);
  await services.catalog.deleteFrom('databases').where('id', '=', database.id).execute();
}

async function dropFromServer(services: Services, database: PlacedDatabase): Promise<void> {
  const roles = [...loginRoles(database), senderRole(database), loginRole(database.name, 'command')];
  await dropSubscription(services, database);
  await dropSlot(services, database);
  await withServer(services, database.server, async (client) => {
    await client.query(`DROP DATABASE IF EXISTS ${database.name} WITH (FORCE)`);
    await client.query(`BEGIN; ${lockFamilySql(database.family)} DROP ROLE IF EXISTS ${roles.join(', ')}`);
    await dropFamilyIfUnused(client, database.family);
    await client.query('COMMIT');
  });
}

/** Every database of a family has an agent login in its owner role, and that is made under the same lock. */
async function dropFamilyIfUnused(client: pg.ClientBase, family: string): Promise<void> {
  const members = 'SELECT FROM pg_auth_members WHERE roleid = to_regrole($1) LIMIT 1';
  if ((await client.query(members, [familyRole(family, 'owner')])).rowCount) return;
  await client.query(`SAVEPOINT family; DROP ROLE IF EXISTS ${familyRoles(family).join(', ')}`).catch((error) => {
    if (codeOf(error) !== ROLE_STILL_NEEDED) throw error;
    return client.query('ROLLBACK TO family');
  });
}

function lockFamilySql(family: string): string {
  return `SELECT pg_advisory_xact_lock(hashtext('${family}'));`;
}

/** Lets a tenant's writers make temporary objects, or stops them. */
export async function allowTempObjects(services: Services, database: PlacedDatabase, allowed: boolean): Promise<void> {
  await queryServer(services, database.server, allowTempSql(database, allowed));
}
