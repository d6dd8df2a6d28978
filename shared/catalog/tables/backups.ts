import type { ColumnType, Generated, Selectable } from 'kysely';
import type { DatabaseKind } from '../../access.js';
import type { Identified } from './core.js';

/** Which backup store holds something. */
export interface Place {
  /** `data-directory`, a folder, or an `s3://` URL. */
  location: string;
  /** Whose data directory. Null for a store that every node reaches. */
  home_id: string | null;
}

/** The dump of one database. */
export interface BackupFile {
  key: string;
  size_bytes: number;
  sha256: string;
  /** A tenant may mix engines. Absent where the file is older than a second engine. */
  engine?: string;
  /** These two are absent for the catalog. The dump's grants name the family's roles. */
  route_id?: string;
  family?: string;
  /** These two are a tenant's. */
  blueprint?: string;
  version?: number;
  /** The last of a workspace's captured changes that is known to be in the dump. */
  position?: number;
}

/** The row is written before any file, so a crash leaves nothing unrecorded. */
interface BackupsTable extends Identified {
  engine: Generated<string>;
  kind: DatabaseKind | 'catalog';
  /** The id of the tenant, workspace, branch or installation. No foreign key: the files must be deleted first. */
  owner_id: string;
  type: 'manual' | 'daily' | 'pre_rollback' | 'pre_deploy' | 'pre_removal' | 'operator';
  status: 'queued' | 'running' | 'completed' | 'failed';
  /** The project against whose plan it counts. */
  charged_to: string | null;
  /** Null until a node begins to write it. */
  location: string | null;
  home_id: string | null;
  files: ColumnType<BackupFile[], string | undefined, string>;
  error: string | null;
  /** When its dumps began. It holds all that was committed before. */
  taken_at: Date | null;
}

/** The trial restore of one dump. While it is repeated, `error` and `finished_at` are still those of the last one. */
interface BackupVerificationsTable {
  id: Generated<string>;
  backup_id: string;
  route_id: string;
  key: string;
  /** A tenant's. */
  version: number | null;
  status: 'queued' | 'running' | 'finished';
  /** Someone has asked for it. */
  manual: boolean;
  error: string | null;
  queued_at: Generated<Date>;
  started_at: Date | null;
  finished_at: Date | null;
}

/** A folder of a store that is to be deleted, by a node that reaches it. */
interface BackupGarbageTable extends Place {
  id: Generated<string>;
  owner_id: string;
  folder: string;
}

/** When each admin node, and so its data directory, was last known to be there. */
interface BackupNodesTable {
  home_id: string;
  seen_at: Generated<Date>;
}

/** A rollback, recovery or undo that is under way. The transaction that ends it deletes the row. */
interface RestoresTable extends Identified {
  tenant_id: string;
  kind: 'rollback' | 'recovery' | 'undo' | 'load';
  backup_id: string | null;
  /** What a load reads: see `admin/backups/restore/load.ts`. */
  sealed_source: string | null;
  /** A recovery's time, as text, which keeps its microseconds. */
  target: string | null;
  /** Set when only this one of its databases is replaced. */
  route_id: string | null;
  /** The databases stay at the version that they had then, and are held. */
  keep_version: Generated<boolean>;
  /** Set once the routes point to the new databases, and only the status is left to change. */
  switched: Generated<boolean>;
  /** What did not come back as it was. */
  warnings: Generated<string[]>;
  /** The node that must run it. */
  home_id: string | null;
}

/** The database that a route had before its last recovery. */
interface RecoveryUndosTable {
  route_id: string;
  database_id: string;
  version_held: Generated<boolean>;
  /** How many databases that recovery replaced. */
  recovered: number;
  expires_at: Date;
}

/** What must stay the same for a server's log to continue what came before. An engine may add to it. */
export interface LogStream {
  system_id: string;
  major: number;
}

/** An unbroken run of a dedicated server's WAL or binary log. After a gap or a change of store, another begins. */
interface WalArchivesTable extends Identified, Place {
  tenant_id: string;
  /** No foreign key: an archive outlives its server. */
  server_id: string;
  /** Null until the server has been reached. */
  stream: LogStream | null;
  /** The number of the first segment that is not in the store. */
  next_segment: Generated<number>;
  /** The server's transaction snapshot at the last copy. While it stays the same, nothing has been committed. */
  snapshot: string | null;
  /** The store holds every commit up to this time. */
  complete_until: Date | null;
  error: string | null;
  checked_at: Generated<Date>;
  ended_at: Date | null;
}

interface BaseBackupsTable {
  archive_id: string;
  first_segment: number;
  /** The segments before this one hold a commit later than `usable_from`. */
  end_segment: number;
  usable_from: Date;
  sha256: string;
}

/** Which physical database stood behind a route, while that was on a dedicated server. A trigger writes it. */
interface RouteHistoryTable {
  route_id: string;
  server_id: string;
  name: string;
  sealed_secret: string;
  since: Date;
  until: Date | null;
}

/** Has a row while `tenantry restore` has loaded the catalog but not yet every database. */
interface UnfinishedRestoreTable {
  /** Whether the work that was under way at the catalog's backup has been put in order. */
  settled: Generated<boolean>;
}

export interface BackupTables {
  backups: BackupsTable;
  backup_verifications: BackupVerificationsTable;
  backup_garbage: BackupGarbageTable;
  backup_nodes: BackupNodesTable;
  restores: RestoresTable;
  recovery_undos: RecoveryUndosTable;
  wal_archives: WalArchivesTable;
  base_backups: BaseBackupsTable;
  route_history: RouteHistoryTable;
  unfinished_restore: UnfinishedRestoreTable;
}

export type Backup = Selectable<BackupsTable>;
export type Verification = Selectable<BackupVerificationsTable>;
export type Restore = Selectable<RestoresTable>;
export type WalArchive = Selectable<WalArchivesTable>;
export type BaseBackup = Selectable<BaseBackupsTable>;
export type RouteHistory = Selectable<RouteHistoryTable>;
