/** Sources that are in the backup store: a backup, or a level 2 tenant at a past time. */

import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Branch } from '../../shared/catalog/tables/branches.js';
import type { PlacedDatabase } from '../../shared/catalog/tables/core.js';
import { findDump } from '../backup-store/find-dump.js';
import { openAt } from '../backup-store/replay.js';
import { openStore } from '../backup-store/store.js';
import { periodsAt, readCoverage } from '../backup-store/window.js';
import type { Bytes } from '../engine/dumps.js';
import { engineOf } from '../engine.js';
import { PermanentFailure } from '../jobs/job.js';
import type { Services } from '../services.js';

export interface Past {
  /** The node whose data directory holds it. */
  home_id: string | null;
  withDump(services: Services, work: (dump: Bytes) => Promise<unknown>): Promise<unknown>;
}

/** Undefined for a branch of a database as it is now. `live` stands behind the source's route. */
export async function findPast(catalog: Catalog, branch: Branch, live: PlacedDatabase): Promise<Past | undefined> {
  const { id, source, source_route_id } = branch;
  if (source && 'backup' in source) {
    const dump = await findDump(catalog, source.backup);
    if (!dump) throw new PermanentFailure('Its backup has expired.');
    return {
      home_id: dump.home_id,
      withDump: async (services, work) => work((await openStore(services, dump)).read(dump.key, dump.sha256)),
    };
  }
  if (!source || !('timestamp' in source)) return undefined;
  const target = source.timestamp;
  const [period] = periodsAt(await readCoverage(catalog, live.owner_id, source_route_id), new Date(target)) ?? [];
  const { recovery } = engineOf(live.server);
  if (!period || !recovery) throw new PermanentFailure('The archive no longer covers that time.');
  return {
    home_id: period.home_id,
    withDump: (services, work) =>
      openAt(services, recovery, { workId: id, archiveId: period.archive_id, target }, (past) =>
        work(past.dump(period)),
      ),
  };
}
