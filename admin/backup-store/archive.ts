/** Keeps a dedicated server's base backups and log in the backup store, one short round at a time. */

import { isDeepStrictEqual } from 'node:util';
import { sql, type Updateable } from 'kysely';
import type { Catalog, Tables } from '../../shared/catalog/catalog.js';
import type { BaseBackup, WalArchive } from '../../shared/catalog/tables/backups.js';
import type { Server } from '../../shared/catalog/tables/core.js';
import type { LogSource, Mark, Recovery } from '../engine/recovery.js';
import { allEngines, engineOf } from '../engine.js';
import { enqueue, type Job, type Sweep } from '../jobs/job.js';
import type { Services } from '../services.js';
import { explain } from './failure.js';
import { archiveFolder, archiveKey } from './layout.js';
import { isAway } from './nodes.js';
import { discardArchiveFiles } from './purge.js';
import { isSamePlace, openStore, placeOf, type Store } from './store.js';

const DAY_MS = 86_400_000;
const FAILING_ARCHIVE_SECONDS = 5;
/** A node that restarts keeps its archives; after this long another begins new ones. */
const ARCHIVE_HOME_PATIENCE = '10 minutes';

/** Takes the first base backup, so that recovery reaches back to the tenant's arrival. A failure shows in its status. */
export async function beginArchiving(services: Services, server: Server): Promise<void> {
  if (server.kind !== 'dedicated' || (await findOpen(services.catalog, server.id))?.complete_until) return;
  await runRound(services, server.id);
}

/** Lets a registered server's log go, when its tenant has left. */
export async function stopArchiving(services: Services, server: Server): Promise<void> {
  const { catalog } = services;
  if (server.lacks.includes('recovery')) return;
  await engineOf(server).recovery?.withLogSource(services, server, async (source) => {
    const current = await catalog
      .selectFrom('servers')
      .select('tenant_id')
      .where('id', '=', server.id)
      .executeTakeFirst();
    // Another run has freed the server, and the log may be the next tenant's.
    if (current?.tenant_id !== server.tenant_id) return;
    const open = catalog.updateTable('wal_archives').where('ended_at', 'is', null);
    await open.set({ ended_at: new Date() }).where('server_id', '=', server.id).execute();
    await source.end();
  });
}

export const archiveJob: Job<{ serverId: string }> = {
  name: 'backups.archive',
  tries: 1,
  run: (services, { serverId }) => runRound(services, serverId),
};

export const scheduleArchiving: Sweep = {
  name: 'backups.schedule-archiving',
  everyMs: 1_000,
  async run({ catalog, config }): Promise<void> {
    const engines = allEngines().flatMap(({ descriptor, recovery }) => (recovery ? descriptor.name : []));
    const { rows } = await sql<{ id: string; home_id: string | null }>`
      SELECT servers.id,
        coalesce(servers.home_id, CASE WHEN NOT ${isAway('archive.home_id', ARCHIVE_HOME_PATIENCE)} THEN archive.home_id END) AS home_id
      FROM servers LEFT JOIN wal_archives archive ON server_id = servers.id AND ended_at IS NULL
      WHERE servers.engine = ANY(${engines}) AND servers.tenant_id IS NOT NULL AND servers.status IN ('active', 'draining')
        AND 'recovery' <> ALL(lacks)
        AND (archive.id IS NOT NULL OR EXISTS (SELECT FROM route_history WHERE server_id = servers.id AND until IS NULL))
        AND (archive.id IS NULL OR checked_at < now() - make_interval(secs =>
          least(${config.walArchiveSeconds}::int, CASE WHEN error IS NOT NULL THEN ${FAILING_ARCHIVE_SECONDS}::int END)))`.execute(
      catalog,
    );
    for (const { id, home_id } of rows) {
      await enqueue(catalog, archiveJob, { serverId: id }, { key: id, homeId: home_id });
      const open = catalog.updateTable('wal_archives').where('server_id', '=', id).where('ended_at', 'is', null);
      await open.set({ checked_at: sql`now()` }).execute();
    }
  },
};

export function basesOf(catalog: Catalog, archiveId: string): Promise<BaseBackup[]> {
  return catalog
    .selectFrom('base_backups')
    .selectAll()
    .where('archive_id', '=', archiveId)
    .orderBy('first_segment')
    .execute();
}

async function runRound(services: Services, serverId: string): Promise<void> {
  const { catalog } = services;
  const server = await findArchivedServer(catalog, serverId);
  const recovery = server && engineOf(server).recovery;
  if (!recovery || server.lacks.includes('recovery')) return;
  let archive = await openArchive(services, server);
  try {
    await recovery.withLogSource(services, server, async (source) => {
      if (!(await source.tryLock()) || !(await findArchivedServer(catalog, serverId))) return;
      archive = await continueOrRestart(services, server, source);
      await new ArchiveRound(services, recovery, archive, source, await openStore(services, archive)).run();
    });
  } catch (error) {
    services.checkpoint();
    services.log.warn({ err: error, server: serverId }, 'archiving failed');
    const row = catalog
      .updateTable('wal_archives')
      .set({ error: explain(error) })
      .where('id', '=', archive.id);
    // Without its row the tenant has been deleted meanwhile, perhaps before this round's last file was written.
    if (!(await row.returning('id').executeTakeFirst())) await discardArchiveFiles(catalog, archive);
  }
}

type ArchivedServer = Server & { tenant_id: string };

function findArchivedServer(catalog: Catalog, id: string): Promise<ArchivedServer | undefined> {
  return catalog
    .selectFrom('servers')
    .innerJoin('tenants', 'tenants.id', 'servers.tenant_id')
    .selectAll('servers')
    .where('servers.id', '=', id)
    .where('servers.status', 'in', ['active', 'draining'])
    .where('tenants.status', '!=', 'partially_deleted')
    .$narrowType<{ tenant_id: string }>()
    .executeTakeFirst();
}

function findOpen(catalog: Catalog, serverId: string): Promise<WalArchive | undefined> {
  const open = catalog.selectFrom('wal_archives').selectAll().where('ended_at', 'is', null);
  return open.where('server_id', '=', serverId).executeTakeFirst();
}

function openArchive(services: Services, server: ArchivedServer): Promise<WalArchive> {
  return services.catalog
    .insertInto('wal_archives')
    .values({ tenant_id: server.tenant_id, server_id: server.id, ...placeOf(services) })
    .onConflict((conflict) =>
      conflict.column('server_id').where('ended_at', 'is', null).doUpdateSet({ checked_at: sql`now()` }),
    )
    .returningAll()
    .executeTakeFirstOrThrow();
}

/** An archive that cannot be continued without a gap ends there, and still serves for the time that it covers. */
async function continueOrRestart(services: Services, server: ArchivedServer, source: LogSource): Promise<WalArchive> {
  let archive = await openArchive(services, server);
  const ours = archive.tenant_id === server.tenant_id && isSamePlace(placeOf(services), archive);
  if (ours && archive.complete_until && isDeepStrictEqual(archive.stream, source.stream)) {
    if (await source.holds(archive.next_segment)) return archive;
  }
  if (!ours || archive.complete_until) {
    services.log.warn({ server: server.id }, 'the archive cannot be continued, so a new one begins');
    await update(services.catalog, archive, { ended_at: new Date() });
    archive = await openArchive(services, server);
  }
  return update(services.catalog, archive, { stream: source.stream, next_segment: await source.begin() });
}

function update(catalog: Catalog, { id }: WalArchive, change: Updateable<Tables['wal_archives']>): Promise<WalArchive> {
  const open = catalog.updateTable('wal_archives').set(change).where('id', '=', id).where('ended_at', 'is', null);
  return open.returningAll().executeTakeFirstOrThrow(() => new Error('The archive has been ended.'));
}

class ArchiveRound {
  constructor(
    private readonly services: Services,
    private readonly recovery: Recovery,
    private archive: WalArchive,
    private readonly source: LogSource,
    private readonly store: Store,
  ) {}

  async run(): Promise<void> {
    const { catalog } = this.services;
    const newest = (await basesOf(catalog, this.archive.id)).at(-1);
    if (newest && (await this.source.snapshot()) !== this.archive.snapshot) {
      await this.#complete(catalog, await this.#copyLog());
    }
    if (!newest || Date.now() - newest.usable_from.getTime() > DAY_MS) {
      await this.#takeBase();
      await this.#prune();
    }
    if (this.archive.error) await update(catalog, this.archive, { error: null });
  }

  async #copyLog(): Promise<Mark> {
    const { source, store } = this;
    const mark = await source.mark();
    for await (const { segment, content } of source.segments(this.archive.next_segment, mark.endSegment)) {
      await store.write(this.#segmentKey(segment), content);
      this.archive = await update(this.services.catalog, this.archive, { next_segment: segment + 1 });
      await source.releaseBefore(segment + 1);
    }
    return mark;
  }

  async #complete(catalog: Catalog, mark: Mark): Promise<void> {
    await update(catalog, this.archive, { complete_until: mark.time, snapshot: mark.snapshot });
  }

  async #takeBase(): Promise<void> {
    const first_segment = await this.source.currentSegment();
    const { sha256 } = await this.store.write(this.#baseKey(first_segment), this.source.baseBackup());
    const mark = await this.#copyLog();
    await this.services.catalog.transaction().execute(async (transaction) => {
      const base = { first_segment, end_segment: mark.endSegment, usable_from: mark.time, sha256 };
      await this.#complete(transaction, mark);
      await transaction
        .insertInto('base_backups')
        .values({ archive_id: this.archive.id, ...base })
        .execute();
    });
  }

  #baseKey(firstSegment: number): string {
    return archiveKey(this.archive, this.recovery.baseFile(firstSegment));
  }

  #segmentKey(segment: number): string {
    return archiveKey(this.archive, this.recovery.segmentFile(this.source.stream, segment));
  }

  /** Keeps the last base backup from before the window, and all that follows it. */
  async #prune(): Promise<void> {
    const { archive, store } = this;
    const { catalog, config } = this.services;
    if (await catalog.selectFrom('restores').select('id').where('tenant_id', '=', archive.tenant_id).executeTakeFirst())
      return;
    const bases = await basesOf(catalog, archive.id);
    const windowStart = Date.now() - config.recoveryKeepDays * DAY_MS;
    const kept = bases.slice(
      Math.max(
        bases.findLastIndex((base) => base.usable_from.getTime() <= windowStart),
        0,
      ),
    );
    const firstKept = kept[0]?.first_segment ?? 0;
    await catalog
      .deleteFrom('base_backups')
      .where('archive_id', '=', archive.id)
      .where('first_segment', '<', firstKept)
      .execute();
    const baseKeys = kept.map((base) => this.#baseKey(base.first_segment));
    const firstSegmentKey = this.#segmentKey(firstKept);
    for (const key of await store.list(archiveFolder(archive))) {
      const needed = baseKeys.includes(key) || (key >= firstSegmentKey && key.endsWith('.gz'));
      if (!needed) await store.remove(key);
    }
  }
}
