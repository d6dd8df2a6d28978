/**
 * A move changes nothing that counts until the one transaction that switches its route. A run that was cut off
 * before that is undone and begun again; one that was cut off after it only has to clean up.
 */

import type { Catalog } from '../../../shared/catalog/catalog.js';
import { isUnreachable } from '../../../shared/catalog/errors.js';
import type { PlacedDatabase, Server } from '../../../shared/catalog/tables/core.js';
import type { Move } from '../../../shared/catalog/tables/tenants.js';
import { withoutDeployments } from '../../blueprints/catch-up.js';
import { failedAs } from '../../engine/errors.js';
import { engineOf } from '../../engine.js';
import { enqueue, type Job, PermanentFailure } from '../../jobs/job.js';
import { createDatabase, discardDatabase, whileBuilding } from '../../servers/databases.js';
import { openServer } from '../../servers/dedicated.js';
import { databaseOfRoute, requireServer } from '../../servers/store.js';
import { nodeState, type Services } from '../../services.js';
import { releaseRoutes } from '../switch.js';
import { concludeMove, undoAttempt } from './conclude.js';
import { type CutoverSteps, cutOver } from './cutover.js';
import { findMove, nameOfRoute, showStep } from './store.js';

/** Leaves job slots for other work, and fits PostgreSQL's default of four replication workers. */
const MOVES_AT_ONCE = 3;
const WAIT_FOR_TURN_MS = 1_000;

const running = nodeState(() => new Set<string>());

type MoveJob = Job<{ moveId: string }>;

/** In the transaction that has locked the owner, and changed its status if it is a tenant that serves. */
export async function beginMove(
  transaction: Catalog,
  routeId: string,
  source: PlacedDatabase,
  target: Server,
): Promise<void> {
  const { id } = await transaction
    .insertInto('moves')
    .values({ owner_id: source.owner_id, route_id: routeId, source_id: source.id, target_server_id: target.id })
    .returning('id')
    .executeTakeFirstOrThrow();
  await enqueue(
    transaction,
    openingTarget,
    { moveId: id },
    { key: id, homeId: target.provider === 'local' ? target.home_id : null },
  );
}

const giveUp: MoveJob['giveUp'] = (services, { moveId }, reason) => concludeMove(services, moveId, reason);

/** Only this step is tied to one node. If a node dies while it holds clients, any other must be able to let them go. */
export const openingTarget: MoveJob = {
  name: 'tenants.open-move-target',
  async run(services, { moveId }): Promise<void> {
    const move = await findMove(services.catalog, moveId);
    if (!move) return;
    await openServer(services, await requireServer(services.catalog, move.target_server_id));
    await enqueue(services.catalog, moving, { moveId }, { key: moveId });
  },
  giveUp,
};

export const moving: MoveJob = {
  name: 'tenants.move',
  async run(services, { moveId }): Promise<void> {
    const move = await findMove(services.catalog, moveId);
    if (!move) return;
    await releaseRoutes(services, move.owner_id);
    const source = await databaseOfRoute(services.catalog, move.route_id);
    if (source.id === move.source_id) {
      await showStep(services.catalog, move, 'resync');
      await undoAttempt(services, move, source);
      if (running(services).size >= MOVES_AT_ONCE) {
        return enqueue(
          services.catalog,
          moving,
          { moveId },
          { key: moveId, runAt: new Date(Date.now() + WAIT_FOR_TURN_MS) },
        );
      }
      running(services).add(moveId);
      await withoutDeployments(services, move.owner_id, () =>
        whileBuilding(services, move.owner_id, (keepFor) => copyAndSwitch(services, move, source, keepFor)),
      )
        .catch(withoutAddresses)
        .finally(() => running(services).delete(moveId));
    }
    await concludeMove(services, moveId, 'The database was replaced meanwhile.');
  },
  giveUp,
};

async function copyAndSwitch(services: Services, move: Move, from: PlacedDatabase, keepFor: string): Promise<void> {
  const { catalog } = services;
  const server = await requireServer(catalog, move.target_server_id);
  if (server.status !== 'active') throw new PermanentFailure(`The target server is ${server.status}.`);
  const { kind, family, owner_id: ownerId } = from;
  const to = await createDatabase(services, {
    server,
    kind,
    family,
    ownerId,
    name: await nameOfRoute(catalog, move.route_id),
    keepFor,
    content: 'for-restore',
  });
  await catalog.updateTable('moves').set({ target_id: to.id }).where('id', '=', move.id).execute();
  const steps: CutoverSteps = {
    swap: { routeId: move.route_id, from, to },
    showStep: (event) => showStep(catalog, move, event),
    commit: (transaction) => recordSwitch(transaction, move, from, to),
  };
  await engineOf(server).replication.withReplica(services, move, { from, to }, (watched, replica) =>
    cutOver(watched, replica, steps),
  );
}

/** The message becomes the tenant's `last_error`; the log keeps the cause. */
function withoutAddresses(cause: unknown): never {
  throw failedAs(cause, 'unreachable') || isUnreachable(cause)
    ? new Error('A database server could not be reached.', { cause })
    : cause;
}

async function recordSwitch(transaction: Catalog, move: Move, from: PlacedDatabase, to: PlacedDatabase): Promise<void> {
  await transaction
    .updateTable('tenant_databases')
    .set({ isolation_level: to.server.kind === 'shared' ? 1 : 2, region: to.server.region })
    .where('route_id', '=', move.route_id)
    .execute();
  await transaction.updateTable('databases').set({ size_bytes: from.size_bytes }).where('id', '=', to.id).execute();
  await discardDatabase(transaction, from.id);
}
