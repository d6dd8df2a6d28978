import type { LogStream } from '../../shared/catalog/tables/backups.js';
import type { Database, Server } from '../../shared/catalog/tables/core.js';
import type { Services } from '../services.js';
import type { Bytes } from './dumps.js';

/** A physical database in an archive. It may have been dropped since. */
export interface ArchivedDatabase extends Pick<Database, 'name' | 'sealed_secret'> {
  archive_id: string;
}

/** One numbered, finished piece of a server's log, compressed. */
export interface Segment {
  segment: number;
  content: Bytes;
}

/** A point in the log, to any time before which it can be replayed. */
export interface Mark {
  time: Date;
  /** The segments before this one are finished, and reach the point. */
  endSegment: number;
  snapshot: string;
}

/** A session on a dedicated server, by which its log is archived. */
export interface LogSource {
  readonly stream: LogStream;
  /** Makes this the server's only archiver until it ends, unless there is one. */
  tryLock(): Promise<boolean>;
  /** Has the server keep its log from now on, and says from which segment. */
  begin(): Promise<number>;
  /** Ends any other archiver, and lets the log go. */
  end(): Promise<void>;
  /** Whether the server still has the log from that segment on. */
  holds(segment: number): Promise<boolean>;
  releaseBefore(segment: number): Promise<void>;
  currentSegment(): Promise<number>;
  /** While it stays that of a mark, nothing has been committed since. */
  snapshot(): Promise<string>;
  /** `after` allows for a server whose clock is behind. */
  mark(after?: string): Promise<Mark>;
  /** All that the server holds, compressed. It needs the log from the segment in which it began. */
  baseBackup(): Bytes;
  /** From `first` up to, but not with, `end`. Read each before asking for the next. */
  segments(first: number, end: number): AsyncIterable<Segment>;
}

/** A short-lived server on this node, which no client reaches. Its methods are called in this order. */
export interface Replay {
  unpack(baseBackup: Bytes): Promise<void>;
  /** In any order. */
  addSegment(segment: Segment): Promise<void>;
  /** Up to an RFC 3339 time, or without one to the end of its segments. */
  replay(target: string | undefined): Promise<void>;
  /** The time of the last commit that was replayed. Throws if the database is not there. */
  lastCommit(database: ArchivedDatabase): Promise<Date>;
  dump(database: ArchivedDatabase): Bytes;
  destroy(): Promise<void>;
}

/** Point-in-time recovery of a dedicated server. The core keeps the archive, in `backup-store/`. */
export interface Recovery {
  /** Within an archive's folder. Segments' names end in `.gz`, and sort by number after those of base backups. */
  baseFile(firstSegment: number): string;
  segmentFile(stream: LogStream, segment: number): string;
  withLogSource<Result>(
    services: Services,
    server: Server,
    work: (source: LogSource) => Promise<Result>,
  ): Promise<Result>;

  /** Why this node could not open an archive, as a sentence. */
  findObstacle(services: Services, archive: { stream: LogStream | null }): string | undefined;
  /** Replaces any that an earlier run has left under that name. */
  openReplay(services: Services, name: string, stream: LogStream): Promise<Replay>;
  /** Those on this node, by name. */
  listReplays(services: Services): Promise<Map<string, Pick<Replay, 'destroy'>>>;
}
