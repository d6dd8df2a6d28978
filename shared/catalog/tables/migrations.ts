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

export interface MigrationTables {
  workspace_migrations: WorkspaceMigrationsTable;
}
