import { collectChanges } from '../../../blueprints/queue.js';
import type { Replica, Replication } from '../../../engine/replication.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { whileTargetAnswers } from '../../../tenants/moves/watch-target.js';
import { endBackends } from '../databases/fence.js';
import { loginRoles } from '../databases/privileges.js';
import { installCapture } from '../schema/capture/install.js';
import { connect, withDatabase } from '../servers/connections.js';
import { isManaged } from '../servers/managed.js';
import { carryOver } from './carry-over.js';
import { heldCopy } from './held-copy.js';
import { fingerprintSchema, pauseWarnings } from './inventory.js';
import { unpublish } from './publisher.js';
import { fenceOthers, flushLog, type Side, withSide } from './sides.js';
import { catchUp, unsubscribe } from './subscriber.js';
import { compareSmallTables, type Subscription, schemaChanged, startSubscription } from './subscription.js';

const ROUND_PATIENCE_MS = 6 * 3600_000;
const HELD_PATIENCE_MS = 5_000;
const LONG_TRANSACTIONS =
  "SELECT FROM pg_stat_activity WHERE usename = ANY($1) AND xact_start < now() - interval '1 s'";

export const replication: Replication = {
  pauseWarnings: (services, source) => withDatabase(services, source, 'superuser', pauseWarnings),
  async withReplica(services, move, { from, to }, work): Promise<void> {
    const held = isManaged(from.server) || isManaged(to.server);
    const watcher = await connect(services, superuserLogin(services, to.server), {});
    await whileTargetAnswers(
      services,
      () => watcher.query('SELECT'),
      (watched) =>
        withSide(watched, from, held ? 'held' : 'source', (source) =>
          withSide(watched, to, held ? 'held' : 'target', async (target) => {
            const copy = held
              ? heldCopy(watched, source, target)
              : liveCopy(watched, await startSubscription(watched, move, source, target));
            await work(watched, { ...copy, ...transactionsOn(watched, source) });
          }),
        ),
    ).finally(() => watcher.end());
  },
  async releaseSource(services, move, source): Promise<void> {
    if (!isManaged(source.server)) await unpublish(services, move, source);
  },
  async releaseTarget(services, target): Promise<void> {
    if (!isManaged(target.server)) await unsubscribe(services, target);
  },
};

function transactionsOn(services: Services, source: Side): Omit<Replica, 'catchUp' | 'complete'> {
  return {
    async hasLongTransaction(): Promise<boolean> {
      return (await source.superuser.query(LONG_TRANSACTIONS, [loginRoles(source.database)])).rows.length > 0;
    },
    endAbandonedTransactions(silentMs): Promise<void> {
      const waiting = "xact_start IS NOT NULL AND wait_event = 'ClientRead' AND state <> 'active'";
      return endBackends(services, source.database, `${waiting} AND state_change < now() - interval '${silentMs} ms'`);
    },
  };
}

function liveCopy(services: Services, subscription: Subscription): Pick<Replica, 'catchUp' | 'complete'> {
  const { source, target } = subscription;
  return {
    catchUp: () => catchUp(source, target, ROUND_PATIENCE_MS),
    async complete(): Promise<boolean> {
      if (!(await fenceOthers(services, source))) return false;
      await completeTarget(services, subscription);
      return true;
    },
  };
}

/** All that clients wait for. */
async function completeTarget(services: Services, subscription: Subscription): Promise<void> {
  const { source, target, relations } = subscription;
  await catchUp(source, target, HELD_PATIENCE_MS);
  if ((await fingerprintSchema(source.superuser)) !== subscription.schema) throw schemaChanged();
  await carryOver(source, target, relations, subscription.fingerprints);
  await target.superuser.query(subscription.readySql);
  await compareSmallTables(source, target, relations);
  if (source.database.kind === 'workspace') await moveCapture(services, subscription);
  // The subscription's commits do not wait for the disk.
  await flushLog(target);
}

async function moveCapture(services: Services, { source, target }: Subscription): Promise<void> {
  if (!(await source.superuser.query("SELECT FROM pg_class WHERE oid = to_regclass('_tenantry.events')")).rowCount)
    return;
  await collectChanges(services, { id: source.database.owner_id });
  await installCapture(services, target.database);
}
