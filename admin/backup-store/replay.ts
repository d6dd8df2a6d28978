/** Opens an archive: gathers a base backup and its log on a scratch server, for the engine to replay. */
import { sql } from 'kysely';
import type { BaseBackup, LogStream, WalArchive } from '../../shared/catalog/tables/backups.js';
import type { Bytes } from '../engine/dumps.js';
import type { ArchivedDatabase, Recovery, Replay } from '../engine/recovery.js';
import { allEngines } from '../engine.js';
import { PermanentFailure, type Sweep } from '../jobs/job.js';
import type { Services } from '../services.js';
import { basesOf } from './archive.js';
import { archiveFolder, archiveKey } from './layout.js';
import { openStore, type Store } from './store.js';

interface PastTime {
  /** Names the scratch server. For a restore, its id. */
  workId: string;
  archiveId: string;
  /** RFC 3339 text, which keeps its microseconds. Absent for as far as the store's log goes. */
  target?: string;
}

type Archive = WalArchive & { stream: LogStream };

/** Only this process makes servers in its data directory. */
const inUse = new Set<string>();

/** Lends the server as it was at that time. `end` is the first segment that was not taken from the store. */
export async function openAt(
  services: Services,
  recovery: Recovery,
  { workId, archiveId, target }: PastTime,
  work: (past: Replay, end: number) => Promise<unknown>,
): Promise<void> {
  const { catalog } = services;
  const archives = catalog.selectFrom('wal_archives').selectAll().$narrowType<{ stream: LogStream }>();
  const archive = await archives.where('id', '=', archiveId).executeTakeFirstOrThrow();
  const bases = await basesOf(catalog, archiveId);
  const index = bases.findLastIndex(({ usable_from }) => !target || usable_from <= new Date(target));
  const base = bases[index];
  if (!base) throw new PermanentFailure('No base backup is old enough.');
  const store = await openStore(services, archive);
  const keyOf = (segment: number): string => archiveKey(archive, recovery.segmentFile(archive.stream, segment));
  const past = await recovery.openReplay(services, workId, archive.stream);
  inUse.add(workId);
  try {
    await past.unpack(store.read(archiveKey(archive, recovery.baseFile(base.first_segment)), base.sha256));
    const end = target
      ? (bases[index + 1]?.end_segment ?? archive.next_segment)
      : await endOfStored(store, archive, base, keyOf);
    if (target && !(archive.complete_until && new Date(target) < archive.complete_until)) {
      await fetchRest(services, recovery, archive, target, past);
    }
    for (let segment = base.first_segment; segment < end; segment++) {
      await past.addSegment({ segment, content: store.read(keyOf(segment)) });
    }
    await past.replay(target);
    await work(past, end);
  } finally {
    await past.destroy().finally(() => inUse.delete(workId));
  }
}

/** For a server that is lost: lends a database as far as the store has its archive. It holds all from before `time`. */
export function openLatest(
  services: Services,
  recovery: Recovery,
  database: ArchivedDatabase,
  work: (dump: () => Bytes, time: Date) => Promise<void>,
): Promise<void> {
  const { archive_id: archiveId } = database;
  // Named after the archive, so that a run that was killed has its server replaced by the next.
  return openAt(services, recovery, { workId: archiveId, archiveId }, async (past, end) => {
    const lastCommit = await past.lastCommit(database);
    // So that the tenant can be recovered to any time up to the loss.
    const { complete_until } = await services.catalog
      .updateTable('wal_archives')
      .set({ next_segment: end, complete_until: sql`greatest(complete_until, ${new Date(lastCommit.getTime() - 1)})` })
      .where('id', '=', archiveId)
      .returning('complete_until')
      .executeTakeFirstOrThrow();
    await work(() => past.dump(database), complete_until && complete_until > lastCommit ? complete_until : lastCommit);
  });
}

/** The store may hold more than a catalog that was restored from a backup knows of. */
async function endOfStored(
  store: Store,
  archive: Archive,
  base: BaseBackup,
  keyOf: (segment: number) => string,
): Promise<number> {
  const keys = new Set(await store.list(archiveFolder(archive)));
  let end = base.end_segment;
  while (keys.has(keyOf(end))) end++;
  return end;
}

/** Takes what is not archived yet straight from the server, so a full store is no obstacle. */
async function fetchRest(
  services: Services,
  recovery: Recovery,
  archive: Archive,
  target: string,
  past: Replay,
): Promise<void> {
  const server = await services.catalog
    .selectFrom('servers')
    .selectAll()
    .where('id', '=', archive.server_id)
    .executeTakeFirst();
  if (!server) throw new PermanentFailure('The archive ends just before that time; choose an earlier one.');
  await recovery.withLogSource(services, server, async (source) => {
    const { endSegment } = await source.mark(target);
    for await (const segment of source.segments(archive.next_segment, endSegment)) await past.addSegment(segment);
  });
}

/** A scratch server outlives a killed node, whose job may have been finished by another. */
export const destroyStrayReplays: Sweep = {
  name: 'backups.destroy-stray-clusters',
  everyMs: 5_000,
  async run(services): Promise<void> {
    for (const { recovery } of allEngines()) {
      const found = await recovery?.listReplays(services);
      if (!found?.size) continue;
      // A restore that is about to run again replaces its own.
      const restores = await services.catalog.selectFrom('restores').select('id').execute();
      for (const [name, past] of found) {
        if (!inUse.has(name) && !restores.some(({ id }) => id === name)) await past.destroy();
      }
    }
  },
};
