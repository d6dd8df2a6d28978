import { setTimeout as sleep } from 'node:timers/promises';
import type { Catalog } from '../../../../shared/catalog/catalog.js';
import { PermanentFailure } from '../../../jobs/job.js';
import type { Services } from '../../../services.js';
import { ClientsBusy, switchDatabases } from '../../../tenants/switch.js';
import { endBackends, fenceAgent } from '../databases/fence.js';
import { loginRoles } from '../databases/privileges.js';
import { collectChanges } from '../schema/capture/collect.js';
import { installCapture } from '../schema/capture/install.js';
import { carryOver } from './carry-over.js';
import { stampSchema } from './inventory.js';
import { stayedOpen } from './publisher.js';
import { type Replica, schemaChanged } from './replica.js';
import { flushLog } from './sides.js';
import { catchUp } from './subscriber.js';
import { compareBriefly } from './verify.js';

/** How far behind the target may be when the hold begins. Each round of catching up allows half as much again. */
const FIRST_LAG_MS = 50;
const MOST_LAG_MS = 1_500;
const CATCH_UP_ROUNDS = 30;
const ROUND_PATIENCE_MS = 6 * 3600_000;
const HELD_PATIENCE_MS = 5_000;
const LONG_TRANSACTION = "xact_start < now() - interval '1 s'";
const LOOK_AGAIN_MS = 100;
/** Clients get this long in peace after a hold that came to nothing. */
const BETWEEN_HOLDS_MS = 2_000;

export interface CutoverSteps {
  routeId: string;
  announce(event: 'cutOver' | 'resync'): Promise<void>;
  commit(transaction: Catalog): Promise<void>;
}

/** Holds the clients only when the pause promises to be short, and lets them go again if it is not. */
export async function cutOver(services: Services, replica: Replica, steps: CutoverSteps): Promise<void> {
  const swap = { routeId: steps.routeId, from: replica.source.database, to: replica.target.database };
  const { rows } = await replica.source.agent.query<{ pid: number }>('SELECT pg_backend_pid() AS pid');
  const whileFenced = (): Promise<void> => completeTarget(services, replica, rows[0]?.pid ?? 0);
  await closeTheGap(replica);
  const deadline = performance.now() + services.config.movePatienceMs;
  for (let last = false; !last; ) {
    last = performance.now() > deadline;
    if (last) await endAbandonedTransactions(services, replica);
    await closeTheGap(replica);
    if (!last && (await hasLongTransaction(replica))) {
      await sleep(LOOK_AGAIN_MS);
      continue;
    }
    await steps.announce('cutOver');
    try {
      return await switchDatabases(services, [swap], { whileFenced, commit: steps.commit });
    } catch (error) {
      if (!(error instanceof ClientsBusy)) throw error;
    }
    await steps.announce('resync');
    if (!last) await sleep(BETWEEN_HOLDS_MS, undefined, { signal: services.signal });
  }
  throw stayedOpen(services, 'database');
}

async function closeTheGap({ source, target }: Replica): Promise<void> {
  for (let round = 0; round < CATCH_UP_ROUNDS; round++) {
    const allowed = Math.min(FIRST_LAG_MS * 1.5 ** round, MOST_LAG_MS);
    if ((await catchUp(source, target, ROUND_PATIENCE_MS)) < allowed) return;
  }
  throw new PermanentFailure('Writes come faster than the target applies them; move at a quieter time.');
}

async function hasLongTransaction({ source }: Replica): Promise<boolean> {
  const long = `SELECT FROM pg_stat_activity WHERE usename = ANY($1) AND ${LONG_TRANSACTION}`;
  return (await source.superuser.query(long, [loginRoles(source.database)])).rows.length > 0;
}

/** A frozen proxy or a forgotten client would keep a tenant from moving for ever. Nothing in them was acknowledged. */
function endAbandonedTransactions(services: Services, { source }: Replica): Promise<void> {
  const silent = `state_change < now() - interval '${services.config.movePatienceMs / 2} ms'`;
  return endBackends(
    services,
    source.database,
    `xact_start IS NOT NULL AND wait_event = 'ClientRead' AND state <> 'active' AND ${silent}`,
  );
}

/** All that clients wait for. */
async function completeTarget(services: Services, replica: Replica, ownPid: number): Promise<void> {
  const { source, target, relations } = replica;
  if (!(await fenceAgent(services, source.database, ownPid))) throw new ClientsBusy();
  await catchUp(source, target, HELD_PATIENCE_MS);
  if ((await stampSchema(source.superuser)) !== replica.schema) throw schemaChanged();
  await carryOver(source, target, relations, replica.stamps);
  await target.superuser.query(replica.readySql);
  await compareBriefly(source, target, relations);
  if (source.database.kind === 'workspace') await moveCapture(services, replica);
  // The subscription's commits do not wait for the disk.
  await flushLog(target);
}

async function moveCapture(services: Services, { source, target }: Replica): Promise<void> {
  if (!(await source.superuser.query("SELECT FROM pg_class WHERE oid = to_regclass('_tenantry.events')")).rowCount)
    return;
  await collectChanges(services, { id: source.database.owner_id });
  await installCapture(services, target.database);
}
