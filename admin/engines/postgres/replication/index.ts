import { collectChanges } from '../../../blueprints/queue.js';
import type { Replica, Replication } from '../../../engine/replication.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { whileTargetAnswers } from '../../../tenants/moves/watch-target.js';
import { endBackends, fenceAgent } from '../databases/fence.js';
import { loginRoles } from '../databases/privileges.js';
import { installCapture } from '../schema/capture/install.js';
import { connect, withDatabase } from '../servers/connections.js';
import { carryOver } from './carry-over.js';
import { fingerprintSchema, pauseWarnings } from './inventory.js';
import { unpublish } from './publisher.js';
import { flushLog, withSide } from './sides.js';
import { catchUp, unsubscribe } from './subscriber.js';
import { compareSmallTables, type Subscription, schemaChanged, startSubscription } from './subscription.js';

const ROUND_PATIENCE_MS = 6 * 3600_000;
const HELD_PATIENCE_MS = 5_000;
const LONG_TRANSACTIONS =
  "SELECT FROM pg_stat_activity WHERE usename = ANY($1) AND xact_start < now() - interval '1 s'";

export const replication: Replication = {
  pauseWarnings: (services, source) => withDatabase(services, source, 'superuser', pauseWarnings),
  async withReplica(services, move, { from, to }, work): Promise<void> {
    const watcher = await connect(services, superuserLogin(services, to.server), {});
    await whileTargetAnswers(
      services,
      () => watcher.query('SELECT'),
      (watched) =>
        withSide(watched, from, 'source', (source) =>
          withSide(watched, to, 'target', async (target) => {
            const subscription = await startSubscription(watched, move, source, target);
            await work(watched, await asReplica(watched, subscription));
          }),
        ),
    ).finally(() => watcher.end());
  },
  releaseSource: unpublish,
  releaseTarget: unsubscribe,
};

async function asReplica(services: Services, subscription: Subscription): Promise<Replica> {
  const { source, target } = subscription;
  const { rows } = await source.agent.query<{ pid: number }>('SELECT pg_backend_pid() AS pid');
  return {
    catchUp: () => catchUp(source, target, ROUND_PATIENCE_MS),
    async hasLongTransaction(): Promise<boolean> {
      return (await source.superuser.query(LONG_TRANSACTIONS, [loginRoles(source.database)])).rows.length > 0;
    },
    endAbandonedTransactions(silentMs): Promise<void> {
      const waiting = "xact_start IS NOT NULL AND wait_event = 'ClientRead' AND state <> 'active'";
      return endBackends(services, source.database, `${waiting} AND state_change < now() - interval '${silentMs} ms'`);
    },
    async complete(): Promise<boolean> {
      if (!(await fenceAgent(services, source.database, rows[0]?.pid ?? 0))) return false;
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
