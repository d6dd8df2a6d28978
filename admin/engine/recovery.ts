import type { WalArchive } from '../../shared/catalog/tables/backups.js';
import type { Database, Server } from '../../shared/catalog/tables/core.js';
import type { Services } from '../services.js';
import type { Bytes } from './dumps.js';

/** A physical database in an archive. It may have been dropped since. */
export interface ArchivedDatabase extends Pick<Database, 'name' | 'sealed_secret'> {
  archive_id: string;
}

export interface PastTime {
  /** The id of the restore or branch that it is opened for. */
  workId: string;
  archiveId: string;
  /** RFC 3339 text, which keeps its microseconds. */
  target: string;
}

/** Point-in-time recovery of a dedicated server. The engine's own jobs keep its archive up to date. */
export interface Recovery {
  /** Resolves once the archive reaches back to now. A failure shows in the archive's status. */
  beginArchiving(services: Services, server: Server): Promise<void>;

  /** For a registered server whose tenant has left. */
  stopArchiving(services: Services, server: Server): Promise<void>;

  /** Why this node could not open an archive, as a sentence. */
  findObstacle(services: Services, archive: Pick<WalArchive, 'stream'>): string | undefined;

  /** Lends a way to dump the archive's databases as they were at that time. */
  openAt(
    services: Services,
    time: PastTime,
    work: (dump: (database: ArchivedDatabase) => Bytes) => Promise<unknown>,
  ): Promise<void>;

  /** For a server that is lost: the same, as far as the store has its archive. `time` is that of the last commit. */
  openLatest(
    services: Services,
    database: ArchivedDatabase,
    work: (dump: () => Bytes, time: Date) => Promise<void>,
  ): Promise<void>;
}
