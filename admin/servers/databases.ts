import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Database, PlacedDatabase, Server } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { randomHex } from '../../shared/secrets/tokens.js';
import type { Content } from '../engine/databases.js';
import { engineOf } from '../engine.js';
import type { Services } from '../services.js';
import { spareServer } from './local.js';
import { holdsOneDatabase, SOLE_NAME, serverTaken } from './sole.js';
import { findDatabases } from './store.js';

const DEFAULT_KEEP_FOR = '1 hour';
const KEEP_WHILE_BUILDING = '20 seconds';
const RENEW_EVERY_MS = 2_000;

export interface NewDatabase {
  server: Server;
  kind: Database['kind'];
  ownerId: string;
  /** Its route's, if it is to have one. An engine with public names gives it that name on the server. */
  name?: string;
  family: string;
  content: Content;
  /** Such as `1 day`. It is dropped after that unless `keepDatabase` is called. */
  keepFor?: string;
}

export function newFamily(): string {
  return `tf_${randomHex(8)}`;
}

/** The name that a route's database has on its server, if the engine lets clients see that. */
export function publicName(place: { engine: string }, routeName: string | undefined): string | undefined {
  const { publicNames, database } = engineOf(place).descriptor;
  if (!publicNames || !routeName) return undefined;
  const limit = publicNames.maxLength;
  if (routeName.length <= limit) return routeName;
  const message = `"${routeName}" is longer than the ${limit} characters of a ${database} database's name; choose a shorter one.`;
  throw new ApiError('bad_request', message, { reason: 'name_too_long', limit });
}

export function nameTaken(name: string): ApiError {
  const message = `The server that was chosen for "${name}" holds a database of that name already; try again.`;
  return new ApiError('conflict', message, { reason: 'name_taken' });
}

/** Frees a name that is waiting for the sweep. Where that fails, its row goes on holding it. */
export async function dropDiscardedNamed(services: Services, name: string): Promise<void> {
  const due = await findDatabases(services.catalog, (eb) =>
    eb.and([eb('name', '=', name), eb('drop_after', '<=', sql<Date>`now()`)]),
  );
  await Promise.allSettled(
    due.filter(({ server }) => server.reachable).map((database) => dropDatabase(services, database)),
  );
}

/** Creates a database with its login roles. Call `keepDatabase` in the transaction that puts it to use. */
export async function createDatabase(services: Services, wanted: NewDatabase): Promise<PlacedDatabase> {
  if (holdsOneDatabase(wanted.server) && !wanted.name) {
    const server = await spareServer(services, wanted.server.engine);
    return { ...(await createDatabase(services, { ...wanted, server })), meantFor: wanted.server.id };
  }
  const { server, family, content } = wanted;
  const name = holdsOneDatabase(server) ? SOLE_NAME : publicName(server, wanted.name);
  if (name) await dropDiscardedNamed(services, name);
  const row = await services.catalog
    .insertInto('databases')
    .values({
      server_id: server.id,
      name: name ?? `td_${randomHex(8)}`,
      family,
      kind: wanted.kind,
      extensions: typeof content === 'string' ? [] : content.extensions,
      owner_id: wanted.ownerId,
      sealed_secret: services.vault.encrypt(randomHex(32)),
      drop_after: sql`now() + ${wanted.keepFor ?? DEFAULT_KEEP_FOR}::interval`,
    })
    .onConflict((conflict) => conflict.columns(['server_id', 'name']).doNothing())
    .returningAll()
    .executeTakeFirstOrThrow(() => (name === SOLE_NAME ? serverTaken(server) : nameTaken(name ?? '')));
  const database = { ...row, server };
  try {
    await engineOf(server).databases.create(services, database, content);
    return database;
  } catch (error) {
    await discardDatabase(services.catalog, database.id).catch(() => {});
    throw error;
  }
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
    .set({ drop_after: sql`now() + ${KEEP_WHILE_BUILDING}::interval` })
    .where('owner_id', '=', ownerId)
    .where(sql<boolean>`drop_after BETWEEN clock_timestamp() AND now() + ${KEEP_WHILE_BUILDING}::interval`);
  const timer = setInterval(() => void renewal.execute().catch(() => {}), RENEW_EVERY_MS);
  try {
    return await work(KEEP_WHILE_BUILDING);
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
  const { server } = database;
  // A server that was given up is not waited for.
  if (!server.evacuated_at || server.reachable) await engineOf(server).databases.drop(services, database);
  await services.catalog.deleteFrom('databases').where('id', '=', database.id).execute();
}

/** Lets a tenant's writers make temporary objects, or stops them. */
export async function allowTempObjects(services: Services, database: PlacedDatabase, allowed: boolean): Promise<void> {
  await engineOf(database.server).databases.allowTempObjects(services, database, allowed);
}

/** As it is now. Null if its server has lost it. */
export async function sizeOf(services: Services, { server, name }: PlacedDatabase): Promise<number | null> {
  const [size] = await engineOf(server).databases.measure(services, server, [{ name }]);
  return size?.bytes ?? null;
}
