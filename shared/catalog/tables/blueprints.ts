import type { ColumnType, Generated, Selectable } from 'kysely';
import type { RouteSettings } from '../route-settings.js';
import type { Identified } from './core.js';

/** Written as JSON text, because the driver would send an array as one of PostgreSQL's. */
type JsonList<Value> = ColumnType<Value, string | undefined, never>;

/** The session settings that give a statement its meaning, such as `search_path`. */
export type SessionSettings = Record<string, string>;

/** Such as `table column` and `public.users.email`. */
export interface SchemaObject {
  type: string;
  identity: string;
}

/** What is known of a statement that ran. */
export interface ChangeFacts {
  touched?: SchemaObject[];
  dropped?: SchemaObject[];
  rewritten?: SchemaObject[];
  /** A data step that is `INSERT … VALUES`. */
  plainInsert?: boolean;
  /** A data step that writes through a function, so its text need not name what it reads. */
  indirect?: boolean;
  /** The same for all changes that the workspace committed together. */
  transaction?: string;
  /** The client that ran it and, of a data step, what that had last read of the user's tables. */
  client?: string;
  lastRead?: { source: string; at: number };
  /** The tables that it wrote to, and the names in the SQL that its block or functions hold. */
  tables?: string[];
  innerNames?: string[];
  deletes?: boolean;
  /** A hash of its text before its parameters were filled in, if it had any. */
  template?: string;
  /** It only makes, fills or drops these temporary objects. */
  temporary?: string[];
  /** Its text is not all that it did: it took values from a block's variables, a file or a prepared statement. */
  incomplete?: boolean;
  /** It was kept because a migration wrote it. */
  automatic?: boolean;
  /** Why it was not, although a migration wrote it; or its session was lost as it was about to commit. */
  doubt?: 'read' | 'delete' | 'dump' | 'incomplete' | 'unconfirmed';
  /** It was in a version that is withdrawn, and has not been kept since. */
  withdrawn?: boolean;
}

/** A statement that was committed in a workspace. */
interface WorkspaceChangesTable extends Identified {
  workspace_id: string;
  /** Orders the statements as they ran. */
  position: number;
  kind: 'schema' | 'data';
  /**
   * `undecided`: a data step, neither kept nor dismissed. `queued`: part of the next version. `sealed`: in one.
   * `omitted`: a schema change that stays in the workspace only. `discarded`: dismissed or reverted.
   */
  state: 'undecided' | 'queued' | 'sealed' | 'omitted' | 'discarded';
  statement: string;
  settings: SessionSettings;
  facts: ChangeFacts;
  /** The version that holds it, or the first that was sealed past it. */
  version: number | null;
}

/** One statement of a version. */
export interface Step {
  sql: string;
  /** What is sent in its place, where it needs a wrapping. */
  runAs?: string;
  kind: 'schema' | 'data';
  settings: SessionSettings;
  /** Set when it cannot run in a transaction. */
  concurrent?: 'create-index' | 'drop-index' | 'detach-partition';
  /** The index that `create-index` builds. */
  index?: string;
  addsEnumValue?: boolean;
  /** The workspace committed after it. */
  commits?: boolean;
  /** No later step uses the temporary objects that exist by then. */
  endsTemporary?: boolean;
  /** It only makes, fills or drops these temporary tables and variables, which a new session lacks. */
  temporary?: string[];
}

/** `single`: a version is one transaction where the engine allows. `as_written`: it commits where the workspace did. */
export type Transactions = 'single' | 'as_written';

/** A schema as one major version of a server prints it: each part's label and definition. */
export interface StoredShape {
  major: number;
  parts: Record<string, string>;
}

interface BlueprintVersionsTable {
  workspace_id: string;
  /** The n of `1.n`. */
  number: number;
  /** Of `steps` and `shape`. */
  format: Generated<number>;
  steps: JsonList<Step[]>;
  settings: Generated<Partial<RouteSettings>>;
  shape: StoredShape | null;
  /** Of the rows in migration tools' own tables. */
  history_digest: Generated<string>;
  ddl_count: Generated<number>;
  /** New tenants get the newest released version. */
  released: Generated<boolean>;
  transactions: Generated<Transactions>;
  /** No tenant runs it from then on, and its number is not used again. */
  withdrawn_at: Date | null;
  /** A user's command, and not its steps, brings a tenant to it. */
  run: Generated<boolean>;
  /** Gives a new database, after `steps`, the rows that the command left in an empty copy. */
  run_rows: ColumnType<Step[] | null, string | null | undefined, string | null>;
  created_at: Generated<Date>;
}

/** A database at one version, from which that server's new tenants are copied. */
interface BlueprintTemplatesTable {
  database_id: string;
  workspace_id: string;
  server_id: string;
  version: number;
}

interface DeploymentsTable extends Identified {
  workspace_id: string;
  version: number;
  status: 'pending' | 'running' | 'completed' | 'failed' | 'cancelled';
  to_all: boolean;
  /** It is for all tenants, and its canaries have passed. */
  rollout_begun: Generated<boolean>;
  canary: number;
  max_failures: number | null;
  dry_run: boolean;
  /** A dry run seals nothing, so it holds the steps that its version would have. */
  draft_steps: JsonList<Step[] | null>;
  warnings: string[];
  /** Each tenant is backed up before it changes. */
  backup: Generated<boolean>;
  /** It is `running` only because a tenant that is being moved serves without the version. */
  waiting: Generated<boolean>;
  /** Who runs the user's command for it. */
  runner_id: string | null;
  finished_at: Date | null;
}

/** `past`: it has a later version. `ahead`: a withdrawn one. `needs_run`: it lacks one that takes a command. */
export type SkipReason = 'past' | 'held' | 'ahead' | 'needs_run' | 'withdrawn' | 'deleted';

interface DeploymentTenantsTable {
  deployment_id: string;
  /** No foreign key: what a deployment did stays true after the tenant is gone. */
  tenant_id: string;
  tenant_name: string;
  position: number;
  /** `deferred`: it was not `ready` at its turn, and catches up before it serves again. */
  status: 'pending' | 'deferred' | 'completed' | 'failed' | 'skipped';
  error: string | null;
  skip_reason: SkipReason | null;
  /** Its `pre_deploy` backup, which may have expired. */
  backup_id: string | null;
  /** The user's command was let in, so it may have changed the tenant in part. */
  command_begun: Generated<boolean>;
  finished_at: Date | null;
}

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
  /** It, or the statement behind it, may commit what is open. */
  mayCommit?: boolean;
  /** Its session was lost, so it may not have committed. */
  unconfirmed?: boolean;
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

export interface BlueprintTables {
  captured_statements: CapturedStatementsTable;
  workspace_changes: WorkspaceChangesTable;
  blueprint_versions: BlueprintVersionsTable;
  blueprint_templates: BlueprintTemplatesTable;
  deployments: DeploymentsTable;
  deployment_tenants: DeploymentTenantsTable;
  workspace_migrations: WorkspaceMigrationsTable;
}

export type Change = Selectable<WorkspaceChangesTable>;
export type Deployment = Selectable<DeploymentsTable>;
