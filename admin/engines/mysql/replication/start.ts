/** Finds the place in the binary log at which a snapshot of one database stands, without stopping its neighbours. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { PlacedDatabase } from '../../../../shared/catalog/tables/core.js';
import type { Services } from '../../../services.js';
import { stayedOpen } from '../../../tenants/moves/cutover.js';
import { setHeld } from '../../../tenants/switch.js';
import { type Position, readPosition } from '../binlog/stream.js';
import { waitForClients } from '../databases/fence.js';
import { RawSession } from '../dumps/raw-session.js';
import { lockForReading, type Snapshot } from '../dumps/snapshot.js';
import { endSessions, loginOf, withServer } from '../servers/connections.js';
import { endAbandonedTransactions, hasLongTransaction } from './transactions.js';

const CLIENT_PATIENCE_MS = 400;
const LOCK_PATIENCE_MS = 300;
const LOOK_AGAIN_MS = 100;
const BETWEEN_HOLDS_MS = 2_000;

export async function beginSnapshot(
  services: Services,
  routeId: string,
  source: PlacedDatabase,
  snapshot: Snapshot,
): Promise<Position> {
  const { catalog, config, signal } = services;
  const deadline = performance.now() + config.movePatienceMs;
  for (let last = false; !last; ) {
    last = performance.now() > deadline;
    if (last) await endAbandonedTransactions(services, source, config.movePatienceMs / 2);
    else if (await hasLongTransaction(services, source)) {
      await sleep(LOOK_AGAIN_MS, undefined, { signal });
      continue;
    }
    const locker = await RawSession.open(services, loginOf(services, source, 'superuser'));
    try {
      // Were clients still at work, the lock could deadlock with one of them, and MySQL would fail the client.
      await setHeld(catalog, routeId, true);
      await waitForClients(services, source, CLIENT_PATIENCE_MS);
      if (await lockInTime(services, source, locker, snapshot)) {
        await snapshot.begin();
        return await readPosition(locker.connection);
      }
    } finally {
      await locker.close();
      await setHeld(catalog, routeId, false);
    }
    if (!last) await sleep(BETWEEN_HOLDS_MS, undefined, { signal });
  }
  throw stayedOpen(services, 'database');
}

/** Once it has the lock, every write to these tables is committed and in the log. MySQL's shortest timeout is too long. */
async function lockInTime(
  services: Services,
  source: PlacedDatabase,
  locker: RawSession,
  { definitions }: Snapshot,
): Promise<boolean> {
  if (definitions.tables.length === 0) return true;
  const locked = locker.run(lockForReading(definitions.tables)).then(() => true);
  if (await Promise.race([locked, sleep(LOCK_PATIENCE_MS, false)])) return true;
  await withServer(services, source.server, (connection) =>
    endSessions(connection, 'ID = ?', [locker.connection.threadId]),
  );
  return false;
}
