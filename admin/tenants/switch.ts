/**
 * Puts other databases behind routes, all in one transaction: hold the route, fence the database, wait for its backends
 * to leave, switch, and release. Proxies need not acknowledge: one that has not yet heard of the hold is refused by the
 * fence, reads the route again, and waits. Do this in a job that also undoes it after a crash.
 */

import { sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { PlacedDatabase } from '../../shared/catalog/tables/core.js';
import { failedAs } from '../engine/errors.js';
import { engineOf } from '../engine.js';
import { keepDatabase } from '../servers/databases.js';
import { databaseOfRoute } from '../servers/store.js';
import type { Services } from '../services.js';

export interface Swap {
  routeId: string;
  from: PlacedDatabase;
  to: PlacedDatabase;
}

export interface SwitchSteps {
  /** Ends the clients' backends, and does without a `from` whose server is down. Otherwise transactions may finish. */
  evict?: boolean;
  /** Runs once no client can change `from` any more. */
  whileFenced?(): Promise<void>;
  /** Runs in the transaction that switches. `from` stays fenced and kept unless this discards it. */
  commit(transaction: Catalog, warnings: string[]): Promise<unknown>;
}

/** Transactions were still open when the hold had lasted long enough. Nothing has changed; try again. */
export class ClientsBusy extends Error {}

/** Call `releaseRoutes` after a crash. Any other failure has released them already, if it could. */
export async function switchDatabases(services: Services, swaps: Swap[], steps: SwitchSteps): Promise<void> {
  for (const swap of swaps) await admitClients(services, swap);
  const inPlace = swaps.filter(isInPlace);
  const start = performance.now();
  try {
    for (const { routeId } of swaps) await setHeld(services.catalog, routeId, true);
    for (const { from } of swaps) await (steps.evict ? fenceAndEvict(services, from) : fenceAndDrain(services, from));
    await steps.whileFenced?.();
    const warnings: string[] = [];
    for (const { from, to } of inPlace)
      warnings.push(...((await engineOf(to.server).exchange?.begin(services, from, to)) ?? []));
    await services.catalog.transaction().execute(async (transaction) => {
      for (const swap of inPlace) await exchangeNames(transaction, swap);
      for (const swap of swaps) await repoint(transaction, swap, { held: inPlace.includes(swap) });
      await steps.commit(transaction, warnings);
    });
  } catch (error) {
    await Promise.allSettled(swaps.map(({ routeId }) => releaseRoute(services, routeId)));
    throw error;
  }
  for (const { routeId } of inPlace) await releaseRoute(services, routeId);
  const heldMs = Math.round(performance.now() - start);
  services.log.info({ routes: swaps.map(({ routeId }) => routeId), heldMs }, 'databases were switched');
}

/** Whether the two would exchange their contents, since only one of them can have the route's name, or its server. */
export function isInPlace({ from, to }: Pick<Swap, 'from' | 'to'>): boolean {
  if (to.meantFor === from.server_id) return true;
  return from.server_id === to.server_id && engineOf(to.server).descriptor.publicNames !== undefined;
}

/** Ends any hold on the routes of a tenant, workspace or branch, whether or not its switch happened. */
export async function releaseRoutes(services: Services, ownerId: string): Promise<void> {
  const held = services.catalog
    .selectFrom('routes')
    .select('id')
    .where('owner_id', '=', ownerId)
    .where('held', '=', true);
  for (const { id } of await held.execute()) await releaseRoute(services, id);
}

export async function setHeld(catalog: Catalog, routeId: string, held: boolean): Promise<void> {
  await catalog.updateTable('routes').set({ held }).where('id', '=', routeId).where('held', '!=', held).execute();
}

/** The hold outlasts the fence, so a route that is not held is never fenced. */
export async function releaseRoute(services: Services, routeId: string): Promise<void> {
  // Waits for a switch whose COMMIT is still on its way, which would leave the old database open.
  await services.catalog.selectFrom('routes').select('id').where('id', '=', routeId).forShare().execute();
  const database = await databaseOfRoute(services.catalog, routeId);
  const { exchange, databases } = engineOf(database.server);
  await exchange?.settle(services, database);
  await databases.setFenced(services, database, false);
  await setHeld(services.catalog, routeId, false);
}

async function admitClients(services: Services, { routeId, from, to }: Swap): Promise<void> {
  const { databases } = engineOf(to.server);
  // They may be newer than the dump's, which have to do if the old server is down.
  await databases.copySettings(services, from, to).catch(unlessUnreachable);
  const route = services.catalog.selectFrom('routes').select('settings').where('id', '=', routeId);
  const { settings } = await route.executeTakeFirstOrThrow();
  if (to.kind === 'tenant') await databases.allowTempObjects(services, to, settings.allow_temp_objects ?? false);
  await databases.setFenced(services, to, false);
}

async function fenceAndDrain(services: Services, database: PlacedDatabase): Promise<void> {
  const { databases } = engineOf(database.server);
  await databases.setFenced(services, database, true);
  if (!(await databases.drainClients(services, database)))
    throw new ClientsBusy('A transaction stayed open on the database.');
}

async function fenceAndEvict(services: Services, database: PlacedDatabase): Promise<void> {
  const { databases } = engineOf(database.server);
  await databases
    .setFenced(services, database, true)
    .then(() => databases.evictClients(services, database))
    .catch(unlessUnreachable);
}

function unlessUnreachable(error: unknown): void {
  if (!failedAs(error, 'unreachable')) throw error;
}

/** Each row follows its contents. The fence stays with the name. */
async function exchangeNames(transaction: Catalog, { from, to }: Swap): Promise<void> {
  const give = ({ id }: PlacedDatabase, { name, sealed_secret, server_id }: PlacedDatabase): Promise<unknown> =>
    transaction.updateTable('databases').set({ name, sealed_secret, server_id }).where('id', '=', id).execute();
  // No two rows may have a name at once.
  await give(from, { ...to, name: from.id });
  await give(to, from);
  await give(from, to);
}

async function repoint(transaction: Catalog, { routeId, from, to }: Swap, { held }: { held: boolean }): Promise<void> {
  await transaction
    .updateTable('routes')
    .set({ database_id: to.id, held, schema_epoch: sql`schema_epoch + 1` })
    .where('id', '=', routeId)
    .where('database_id', '=', from.id)
    .where('held', '=', true)
    .returning('id')
    .executeTakeFirstOrThrow(() => new Error('The route was changed by another operation.'));
  await keepDatabase(transaction, to.id);
}
