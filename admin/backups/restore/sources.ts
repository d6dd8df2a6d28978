/** Fills a lost database from the newest thing that holds it: its archive, or else a dump. */

import { sql } from 'kysely';
import type { Catalog } from '../../../shared/catalog/catalog.js';
import type { BackupFile, Place } from '../../../shared/catalog/tables/backups.js';
import type { PlacedDatabase, RouteRow } from '../../../shared/catalog/tables/core.js';
import { explain } from '../../backup-store/failure.js';
import { DamagedBackup, StoreFailure } from '../../backup-store/object-store.js';
import { openLatest } from '../../backup-store/replay.js';
import type { Store } from '../../backup-store/store.js';
import { createAtVersion } from '../../blueprints/templates.js';
import { UnusableDump } from '../../engine/dumps.js';
import type { ArchivedDatabase } from '../../engine/recovery.js';
import { engineOf } from '../../engine.js';
import { createDatabase } from '../../servers/databases.js';
import type { Services } from '../../services.js';
import { type Destination, type Restored, restoreBeside } from './replacement.js';

type Dump = BackupFile & Place & { time: Date; type: string };

type Archived = ArchivedDatabase & Place & { time: Date };

interface Sources {
  /** The newest first. */
  dumps: Dump[];
  archive?: Archived;
}

export interface Rebuild {
  services: Services;
  sources: Sources;
  destination: Destination;
  /** Throws if the files in that place are out of reach. */
  openStore(place: Place): Promise<Store>;
  /** Throws unless the work may go on with `remedy`, which loses data. */
  requireConsent(problem: string, remedy: string, cause?: unknown): void;
}

export interface Rebuilt extends Restored {
  /** It holds all that was committed before. */
  time: Date;
  /** Unless it came from the archive. */
  dump?: Dump;
}

/** With `catalogIsOld`, the store may hold more of an archive than the catalog knows. */
export async function findSources(
  catalog: Catalog,
  route: Pick<RouteRow, 'id' | 'owner_id'>,
  { catalogIsOld = false } = {},
): Promise<Sources> {
  const backups = await catalog
    .selectFrom('backups')
    .select(['files', 'taken_at as time', 'type', 'location', 'home_id'])
    .where('owner_id', '=', route.owner_id)
    .where('status', '=', 'completed')
    .$narrowType<{ time: Date; location: string }>()
    .orderBy('taken_at', 'desc')
    .execute();
  const dumps = backups.flatMap(({ files, ...backup }) =>
    files.flatMap((file) => (file.route_id === route.id ? { ...file, ...backup } : [])),
  );
  const archive = await catalog
    .selectFrom('route_history as history')
    .innerJoin('wal_archives as archive', 'archive.server_id', 'history.server_id')
    .select(['archive.id as archive_id', 'location', 'home_id', 'name', 'sealed_secret', 'complete_until as time'])
    .where('route_id', '=', route.id)
    .where('tenant_id', '=', route.owner_id)
    .where('complete_until', 'is not', null)
    .where(sql<boolean>`(${catalogIsOld} OR tstzrange(since, until) @> complete_until)`)
    .$narrowType<{ time: Date }>()
    .orderBy('since', 'desc')
    .orderBy('archive.created_at', 'desc')
    .executeTakeFirst();
  const outdated = !catalogIsOld && archive && dumps[0] && dumps[0].time >= archive.time;
  return { dumps, archive: outdated ? undefined : archive };
}

/** Undefined if nothing holds it, and it may be made anew. */
export async function rebuildFromBackups(rebuild: Rebuild): Promise<Rebuilt | undefined> {
  const { dumps } = rebuild.sources;
  const replayed = await fromArchive(rebuild).catch((error: unknown) => {
    rebuild.services.checkpoint();
    if (error instanceof StoreFailure && !(error instanceof DamagedBackup)) throw error;
    rebuild.requireConsent(`Its WAL archive cannot be used: ${explain(error)}`, 'its newest dump is used', error);
  });
  if (replayed) return replayed;
  for (const dump of dumps) {
    const { key, sha256, family, time } = dump;
    try {
      const store = await rebuild.openStore(dump);
      const destination = { ...rebuild.destination, family: family ?? rebuild.destination.family };
      return { ...(await restoreBeside(rebuild.services, destination, () => store.read(key, sha256))), time, dump };
    } catch (error) {
      if (!(error instanceof DamagedBackup || error instanceof UnusableDump)) throw error;
      const remedy = 'an earlier backup is used, if there is one';
      rebuild.requireConsent(`${key} cannot be used: ${explain(error)}`, remedy, error);
    }
  }
  rebuild.requireConsent(
    dumps.length > 0 ? 'None of its backups can be used.' : 'It has no backup.',
    'it comes back without its rows',
  );
  return undefined;
}

/** A tenant's has the schema of its version. */
export function createEmpty(
  services: Services,
  { server, kind, family, owner_id: ownerId, routeName: name }: Destination,
  used?: { workspace_id: string | null; version: number | null },
): Promise<PlacedDatabase> {
  if (!used?.workspace_id || used.version === null)
    return createDatabase(services, { server, kind, family, ownerId, name, content: 'empty' });
  const place = { workspace: { id: used.workspace_id, family }, version: used.version, server };
  return createAtVersion(services, place, { kind, ownerId, name });
}

/** Undefined unless the archive reaches past the newest dump. */
async function fromArchive({ services, sources, destination, openStore }: Rebuild): Promise<Rebuilt | undefined> {
  const { archive, dumps } = sources;
  const { recovery } = engineOf(destination.server);
  if (!archive || !recovery || destination.server.kind !== 'dedicated') return undefined;
  await openStore(archive);
  let rebuilt: Rebuilt | undefined;
  await openLatest(services, recovery, archive, async (dump, time) => {
    if (dumps[0] && dumps[0].time >= time) return;
    rebuilt = { ...(await restoreBeside(services, destination, dump)), time };
  });
  return rebuilt;
}
