/** Gathers a base backup and its WAL into a scratch cluster, for PostgreSQL to replay. */
import type { BaseBackup, WalArchive, WalStream } from '../../../../shared/catalog/tables/backups.js';
import { archiveFolder } from '../../../backup-store/layout.js';
import { openStore, type Store } from '../../../backup-store/store.js';
import { PermanentFailure, type Sweep } from '../../../jobs/job.js';
import type { Services } from '../../../services.js';
import { basesOf } from './archive.js';
import { ReplayCluster } from './replay-cluster.js';
import { baseKey, readSegment, walKey, withoutTrailingZeros } from './wal-files.js';
import { segmentName, withWalSource } from './wal-source.js';

interface Replay {
  /** Names the cluster's folder. */
  name: string;
  archiveId: string;
  /** Absent for as far as the store's WAL goes. */
  target?: string;
}

type Archive = WalArchive & { stream: WalStream };

/** Only this process makes clusters in its data directory. */
const inUse = new Set<string>();

/** Lends the server as it was at the target. `end` is the first segment that was not taken from the store. */
export async function replayTo(
  services: Services,
  { name, archiveId, target }: Replay,
  work: (past: ReplayCluster, end: number) => Promise<unknown>,
): Promise<void> {
  const { catalog } = services;
  const archives = catalog.selectFrom('wal_archives').selectAll().$narrowType<{ stream: WalStream }>();
  const archive = await archives.where('id', '=', archiveId).executeTakeFirstOrThrow();
  const bases = await basesOf(catalog, archiveId);
  const index = bases.findLastIndex(({ usable_from }) => !target || usable_from <= new Date(target));
  const base = bases[index];
  if (!base) throw new PermanentFailure('No base backup is old enough.');
  const store = await openStore(services, archive);
  const cluster = await ReplayCluster.open(services, name, archive.stream);
  inUse.add(name);
  try {
    await cluster.unpack(store.read(baseKey(archive, base.first_segment), base.sha256));
    const end = target
      ? (bases[index + 1]?.end_segment ?? archive.next_segment)
      : await endOfStored(store, archive, base);
    if (target && !(archive.complete_until && new Date(target) < archive.complete_until)) {
      await fetchRest(services, archive, target, cluster);
    }
    for (let segment = base.first_segment; segment < end; segment++) {
      await cluster.addSegment(
        segment,
        await readSegment(store, walKey(archive, segmentName(archive.stream, segment))),
      );
    }
    await cluster.replay(target);
    await work(cluster, end);
  } finally {
    await cluster.destroy().finally(() => inUse.delete(name));
  }
}

/** The store may hold more than a catalog that was restored from a backup knows of. */
async function endOfStored(store: Store, archive: Archive, base: BaseBackup): Promise<number> {
  const keys = new Set(await store.list(archiveFolder(archive)));
  let end = base.end_segment;
  while (keys.has(walKey(archive, segmentName(archive.stream, end)))) end++;
  return end;
}

/**
 * Takes what is not archived yet straight from the server, so a full store is no obstacle. PostgreSQL knows that it has
 * reached a time only by meeting a later commit, which the mark provides.
 */
async function fetchRest(services: Services, archive: Archive, target: string, cluster: ReplayCluster): Promise<void> {
  const server = await services.catalog
    .selectFrom('servers')
    .selectAll()
    .where('id', '=', archive.server_id)
    .executeTakeFirst();
  if (!server) throw new PermanentFailure('The archive ends just before that time; choose an earlier one.');
  await withWalSource(services, server, async (source) => {
    const { endSegment } = await source.mark(target);
    for await (const { segment, content } of source.segments(archive.next_segment, endSegment)) {
      await cluster.addSegment(segment, withoutTrailingZeros(content));
    }
  });
}

/** A cluster outlives a killed node, whose job may have been finished by another. */
export const destroyStrayClusters: Sweep = {
  name: 'backups.destroy-stray-clusters',
  everyMs: 5_000,
  async run(services): Promise<void> {
    const found = await ReplayCluster.list(services);
    if (found.size === 0) return;
    // A restore that is about to run again replaces its own.
    const restores = await services.catalog.selectFrom('restores').select('id').execute();
    for (const [name, cluster] of found) {
      if (!inUse.has(name) && !restores.some(({ id }) => id === name)) await cluster.destroy();
    }
  },
};
