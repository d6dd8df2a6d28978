import { setTimeout as sleep } from 'node:timers/promises';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { Evacuee } from '../../../shared/catalog/tables/evacuations.js';
import { mapLimited } from '../../../shared/concurrency.js';
import { explain } from '../../backup-store/failure.js';
import { catchUpTenant } from '../../blueprints/catch-up.js';
import { enqueue, type Job, PermanentFailure } from '../../jobs/job.js';
import { releaseEvacuated } from '../../servers/dedicated.js';
import type { Services } from '../../services.js';
import { setHeld } from '../../tenants/switch.js';
import { releaseOnceHeard } from './proxies.js';
import { discardHalfMade, isRow, rebuild, updateEvacuee } from './rebuild.js';

const OWNERS_AT_ONCE = 4;
const TRIES = 3;
const RETRY_AFTER_MS = 1_000;

/** The databases of a server whose backups one node has, or with a null `homeId`, that any node can read. */
interface Batch {
  serverId: string;
  homeId: string | null;
}

export function queueEvacuation(catalog: Catalog, batch: Batch, runAt?: Date): Promise<void> {
  return enqueue(catalog, evacuationJob, batch, {
    key: `${batch.serverId}:${batch.homeId}`,
    homeId: batch.homeId,
    runAt,
  });
}

export const evacuationJob: Job<Batch> = {
  name: 'backups.evacuate',
  tries: Number.POSITIVE_INFINITY,
  async run(services, batch): Promise<void> {
    const { catalog } = services;
    await releaseOnceHeard(services, batch.serverId);
    const unfinished = await catalog
      .selectFrom('evacuations')
      .selectAll()
      .where('server_id', '=', batch.serverId)
      .where('home_id', 'is not distinct from', batch.homeId)
      .where('status', 'in', ['waiting', 'rebuilding', 'switched'])
      // Tenants first: they have customers waiting.
      .orderBy((eb) => eb('kind', '!=', 'tenant'))
      .execute();
    const due = unfinished.filter(({ status }) => status !== 'waiting');
    const building: string[] = [];
    // One owner's go in turn, since they may share a dedicated server.
    await mapLimited([...new Set(due.map(({ owner_id }) => owner_id))], OWNERS_AT_ONCE, (ownerId) =>
      evacuateOwner(
        services,
        due.filter(({ owner_id }) => owner_id === ownerId),
        building,
      ),
    );
    if (due.length < unfinished.length) await queueEvacuation(catalog, batch, new Date(Date.now() + RETRY_AFTER_MS));
    await releaseEvacuated(catalog, { id: batch.serverId });
  },
};

async function evacuateOwner(services: Services, evacuees: Evacuee[], building: string[]): Promise<void> {
  for (const evacuee of evacuees) {
    if (evacuee.status === 'rebuilding') await rebuildOrLeave(services, evacuee, building);
  }
  const [first] = evacuees;
  if (first?.kind === 'tenant') {
    // Another of its databases may be out of reach still. The next deployment comes back to it.
    await catchUpTenant(services, first.owner_id).catch((error: unknown) => {
      services.checkpoint();
      services.log.warn({ err: error, tenant: first.owner_id }, 'an evacuated tenant could not catch up');
    });
  }
  for (const evacuee of evacuees) {
    const row = services.catalog.updateTable('evacuations').where(isRow(evacuee));
    await row.set({ status: 'rebuilt' }).where('status', '=', 'switched').execute();
  }
}

async function rebuildOrLeave(services: Services, evacuee: Evacuee, building: string[]): Promise<void> {
  for (let tries = 1; ; tries++) {
    try {
      return await rebuild(services, evacuee, building);
    } catch (error) {
      services.checkpoint();
      services.log.warn({ err: error, route: evacuee.name }, 'a database could not be rebuilt');
      if (error instanceof PermanentFailure || tries === TRIES) return leave(services.catalog, evacuee, explain(error));
      await sleep(RETRY_AFTER_MS * tries, undefined, { signal: services.signal });
    }
  }
}

/** It stays routed to the lost server, and is moved off with all its data if that comes back. */
function leave(catalog: Catalog, evacuee: Evacuee, reason: string): Promise<void> {
  return catalog.transaction().execute(async (transaction) => {
    const row = transaction.selectFrom('evacuations').select('status').where(isRow(evacuee)).forUpdate();
    // The operator may have asked again meanwhile, on other terms.
    const unchanged = row.where('status', '=', 'rebuilding').where('accept_losses', '=', evacuee.accept_losses);
    if (!(await unchanged.executeTakeFirst())) return;
    await updateEvacuee(transaction, evacuee, { status: 'left', as_of: null, warnings: [reason] });
    await discardHalfMade(transaction, evacuee);
    await setHeld(transaction, evacuee.route_id, false);
  });
}
