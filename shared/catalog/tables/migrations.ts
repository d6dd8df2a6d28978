import type { Generated, Selectable } from 'kysely';
import type { SessionSettings } from './blueprints.js';

/** A write to a migration tool's history table, which ends a migration. */
interface WorkspaceMigrationsTable {
  workspace_id: string;
  /** Among the workspace's changes. */
  position: number;
  history_table: string;
  /** The start of that write. */
  statement: string;
  /** Null if the proxy did not name it. */
  client: string | null;
  /** Among the client's statements. */
  statement_number: number;
  /** What it read, if it then wrote nothing. */
  only_read: string | null;
  /** The first that was sealed past it. */
  version: number | null;
}

/** What a client's session knew of a statement, beyond its text. */
export interface StatementContext {
  /** The same from a client's BEGIN to its COMMIT, even where DDL has committed in between. */
  transaction: number;
  /** The tables and routines that the client last had values from, each with the number of that statement. */
  reads: Record<string, number>;
  temporaryTables: string[];
  incomplete?: boolean;
  /** A rollback does not undo it. */
  lasting?: boolean;
}

/** For an engine whose server cannot report statements: one that was sent to a workspace, until it is collected. */
interface CapturedStatementsTable {
  workspace_id: string;
  client: string;
  /** Among the client's statements. */
  number: number;
  statement: string;
  settings: SessionSettings;
  context: StatementContext;
  /** The server's. Once that is gone, a statement that is not known to be committed is in doubt. */
  connection_id: number;
  committed: Generated<boolean>;
  /** Orders commits. */
  turn: Generated<number>;
}

export type CapturedStatement = Selectable<CapturedStatementsTable>;

export interface MigrationTables {
  captured_statements: CapturedStatementsTable;
  workspace_migrations: WorkspaceMigrationsTable;
}
