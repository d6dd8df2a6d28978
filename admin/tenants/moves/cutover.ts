import { setTimeout as sleep } from 'node:timers/promises';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Replica } from '../../engine/replication.js';
import { PermanentFailure } from '../../jobs/job.js';
import type { Services } from '../../services.js';
import { ClientsBusy, type Swap, switchDatabases } from '../switch.js';

/** How far behind the target may be when the hold begins. Each round of catching up allows half as much again. */
const FIRST_LAG_MS = 50;
const MOST_LAG_MS = 1_500;
const CATCH_UP_ROUNDS = 30;
const LOOK_AGAIN_MS = 100;
/** Clients get this long in peace after a hold that came to nothing. */
const BETWEEN_HOLDS_MS = 2_000;

export interface CutoverSteps {
  swap: Swap;
  showStep(event: 'cutOver' | 'resync'): Promise<void>;
  commit(transaction: Catalog): Promise<void>;
}

/** Holds the clients only when the pause promises to be short, and lets them go again if it is not. */
export async function cutOver(services: Services, replica: Replica, steps: CutoverSteps): Promise<void> {
  const whileFenced = async (): Promise<void> => {
    if (!(await replica.complete())) throw new ClientsBusy();
  };
  await closeTheGap(replica);
  const deadline = performance.now() + services.config.movePatienceMs;
  for (let last = false; !last; ) {
    last = performance.now() > deadline;
    // A frozen proxy or a forgotten client would keep a tenant from moving for ever. Nothing in them was acknowledged.
    if (last) await replica.endAbandonedTransactions(services.config.movePatienceMs / 2);
    await closeTheGap(replica);
    if (!last && (await replica.hasLongTransaction())) {
      await sleep(LOOK_AGAIN_MS);
      continue;
    }
    await steps.showStep('cutOver');
    try {
      return await switchDatabases(services, [steps.swap], { whileFenced, commit: steps.commit });
    } catch (error) {
      if (!(error instanceof ClientsBusy)) throw error;
    }
    await steps.showStep('resync');
    if (!last) await sleep(BETWEEN_HOLDS_MS, undefined, { signal: services.signal });
  }
  throw stayedOpen(services, 'database');
}

async function closeTheGap(replica: Replica): Promise<void> {
  for (let round = 0; round < CATCH_UP_ROUNDS; round++) {
    const allowed = Math.min(FIRST_LAG_MS * 1.5 ** round, MOST_LAG_MS);
    if ((await replica.catchUp()) < allowed) return;
  }
  throw new PermanentFailure('Writes come faster than the target applies them; move at a quieter time.');
}

export function stayedOpen({ config }: Services, where: string): PermanentFailure {
  const seconds = config.movePatienceMs / 1000;
  return new PermanentFailure(`A transaction stayed open on the ${where} for ${seconds} s; end it, and move again.`);
}
