import type { Catalog } from '../../shared/catalog/catalog.js';
import type { RouteSettings } from '../../shared/catalog/route-settings.js';
import type { Change, SchemaObject, Step, StoredShape, Transactions } from '../../shared/catalog/tables/blueprints.js';
import type { Database, PlacedDatabase, Server, Workspace } from '../../shared/catalog/tables/core.js';
import type { WayBack } from '../../shared/catalog/tables/rollouts.js';
import type { Services } from '../services.js';
import { EngineError } from './errors.js';
import type { Table } from './tables.js';

/** A schema on its way: captured in a workspace, proven as a version, applied to tenants. */
export interface Schema {
  /** A database at a version is cloned from a template. Otherwise each runs all steps, and no template is kept. */
  keepsTemplates: boolean;
  statements: Statements;
  workspaces: Workspaces;
  versions: Versions;
  tenants: Tenants;
}

/** What the text of a statement tells, without a server. */
interface Statements {
  /** What each change would do to a tenant that has rows and traffic, in the same order. */
  warningsOf(changes: Change[]): string[][];
  /** Absent if no step makes temporary objects. */
  namesIn?(statement: string): string[];
  backfills(deployed: StoredShape | null, queue: Change[]): Backfills;
  /** `schema` is every schema change so far, in order. */
  sourcesOf(dropped: SchemaObject[], schema: string[]): Sources;
  /** Throws unless a user's text can be a data step. Gives the text to queue. */
  checkDataStep(text: string): string;
  /** Whether a captured data step does the same anywhere. */
  standsAlone(statement: string): boolean;
  /** Why a text from a bundle cannot be a step, as a phrase that begins with "must". */
  whyNotStep(text: string): string | undefined;
}

/** A workspace's own database. */
interface Workspaces {
  /** Goes on from what was collected before. It first repeats `missed`, unseen, and resolves to those that failed. */
  startCapture(services: Services, database: PlacedDatabase, missed?: Change[]): Promise<Change[]>;
  /** For a copy of a workspace. Any other database is left as it is. Absent if capture keeps nothing in a database. */
  stopCapture?(services: Services, database: PlacedDatabase): Promise<void>;
  /** Moves what was committed there to the queue. Safe to repeat, and to run twice at once. */
  collect(services: Services, database: PlacedDatabase): Promise<void>;
  /** In place of `warningsOf`, where the diff knows more. `undecided` are the steps that may yet be kept. */
  warnings?(services: Services, workspace: Workspace, queue: Change[], undecided: Change[]): Promise<string[][]>;
  /** Runs and captures it as it will run on tenants. Resolves to its place in the queue. */
  runDataStep(services: Services, workspace: Workspace, statement: string): Promise<number>;
  /** Undoes a pending change exactly, or throws. That lasts only if `conclude` calls `commit`. */
  revert<Result>(
    services: Services,
    workspace: Workspace,
    change: Change,
    conclude: (commit: () => Promise<unknown>) => Promise<Result>,
  ): Promise<Result>;
  /** Keeps other loads off the workspace during `work`. */
  withBundleReplay<Result>(
    services: Services,
    workspace: Workspace,
    database: PlacedDatabase,
    work: (replay: BundleReplay) => Promise<Result>,
  ): Promise<Result>;
  readTables(services: Services, database: PlacedDatabase): Promise<Table[]>;
  /** Statements that would build its schema as it is now. */
  readStatements(services: Services, database: PlacedDatabase): Promise<string[]>;
}

interface Versions {
  /** A new database at a version, from `template` if there is one. Undefined if the server has lost that. */
  build(
    services: Services,
    place: VersionPlace,
    purpose: Purpose,
    template: Template | undefined,
  ): Promise<PlacedDatabase | undefined>;
  /** Of a database with hardly any rows. `rows` is read only with `maxRowBytes`, and only if they fit. */
  inspect(services: Services, database: PlacedDatabase, maxRowBytes?: number): Promise<Contents>;
  /** Replays a draft onto `database`, which is at the previous version. Throws unless that gives the workspace's schema. */
  prove(services: Services, draft: DraftVersion, database: PlacedDatabase, options: ProofOptions): Promise<Proof>;
  /** Works out how tenants return from a version, by a user's statements or by the inverse of its changes, and proves it. */
  planWayBack(
    services: Services,
    previous: PreviousVersion,
    version: VersionSteps,
    by: { undo: string[] } | { changes: Change[] },
  ): Promise<WayBack>;
  /** One phrase for each difference in meaning. Times after `since` that a statement took from the clock are equal. */
  compareShapes(expected: StoredShape, actual: StoredShape, since?: Date): string[];
  /** One comparer builds each thing that it needs once, for all tenants. */
  comparer(services: Services, workspace: Workspace): VersionComparer;
}

interface Tenants {
  /** Lends one connection, as the database's owner. */
  withSession<Result>(
    services: Services,
    database: PlacedDatabase,
    work: (session: SchemaSession) => Promise<Result>,
  ): Promise<Result>;
  /** Lets a user's migration command act as the owner. Absent if it uses the owner's own login. */
  createCommandLogin?(services: Services, database: PlacedDatabase): Promise<void>;
  /** Once it resolves, nothing that the command began is running any more. Safe to repeat. */
  dropCommandLogin(services: Services, database: PlacedDatabase): Promise<void>;
}

/** A failure that is `busy` is worth another try on a new session. */
export interface SchemaSession {
  /** Makes this the only session that changes the schema, until it ends. Undefined while another is. */
  tryLock(): Promise<Progress | undefined>;
  readProgress(): Promise<Progress>;
  /** Both as of one moment. */
  readShape(): Promise<Progress & { shape: StoredShape }>;
  /** Runs each of `versions` that lies past `progress`, and records how far it has come. A dry run leaves nothing. */
  apply(
    progress: Progress,
    versions: VersionSteps[],
    options?: { lockTimeoutMs: number; dryRun?: boolean },
  ): Promise<void>;
  /** For a version that something else has given it. */
  record(version: number): Promise<void>;
  /**
   * Changes nothing unless the steps leave that version's schema. Resolves to how it would differ. `forward` is the
   * version that they undo, by which an engine without transactions for DDL returns after a failure.
   */
  goBack(
    steps: WayBack['steps'],
    earlier: EarlierVersion,
    lockTimeoutMs: number,
    forward: VersionSteps,
  ): Promise<string[]>;
  /** Cancels the statement that is running. */
  interrupt(): Promise<void>;
}

/** The server rejected a step, or could not run it just now. Nothing of it remains, nor of its transaction. */
export abstract class StepFailure extends EngineError {
  abstract readonly step: Step;
  abstract readonly sqlstate: string | undefined;
  /** The step and its fault, for people. */
  abstract describe(): string;
}

/** What a database records of itself. The catalog only follows it. */
export interface Progress {
  version: number;
  /** Steps of the next version that are committed, when that needs several transactions. */
  stepsDone: number;
  /** That next version. It is not `version + 1` where that was withdrawn. */
  partOf?: number;
  /** Steps of a way back that are committed, if one has stopped midway. */
  stepsUndone?: number;
}

export interface VersionSteps {
  number: number;
  steps: Step[];
  transactions?: Transactions;
  run?: boolean;
  run_rows?: Step[] | null;
}

export type SealedVersion = Required<VersionSteps> & { settings: Partial<RouteSettings> };

export interface VersionPlace {
  workspace: Pick<Workspace, 'id' | 'family'>;
  version: number;
  server: Server;
}

export interface Purpose {
  kind: Database['kind'];
  ownerId: string;
  /** Its route's, if it is to have one. */
  name?: string;
  keepFor?: string;
}

export type Template = PlacedDatabase & { version: number };

/** Resolves to one phrase for each way in which a shape from that server differs from the version. */
export type VersionComparer = (version: number, server: Server, shape: StoredShape) => Promise<string[]>;

export interface EarlierVersion {
  version: number;
  compare(shape: StoredShape): Promise<string[]>;
}

export type PreviousVersion = VersionPlace & EarlierVersion;

/** The rows of migration tools' own tables. They ship, so that those tools find tenants up to date. */
export interface ToolHistory {
  /** For each table, by its identity, the step that replaces its rows. */
  steps: Map<string, Step>;
  /** Empty when there is no such table. */
  digest: string;
}

export interface Contents {
  shape: StoredShape;
  /** Its schema is that of a new database. */
  blank: boolean;
  history: ToolHistory;
  /** Steps that give all its rows to another database with the same schema. */
  rows?: Step[];
}

export interface DraftVersion extends Contents {
  workspace: Workspace;
  server: Server;
  previous: { number: number };
  changes: Change[];
}

export interface ProofOptions {
  /** Without it, the version is one transaction unless a step commits in batches. */
  transactions?: Transactions;
  /** Tenants get no step of such a version, and new ones only its schema, on emptied tables. */
  byCommand?: boolean;
}

export interface Proof {
  steps: Step[];
  shape: StoredShape;
  warnings: string[];
  transactions: Transactions;
}

/** Tells the writes that fill a table which tenants have from something that is still pending. */
export interface Backfills {
  /** A backfill holds one of these. */
  readonly pendingNames: string[];
  writesToDeployedTable(step: Change): boolean;
  includes(step: Change): boolean;
}

/** The names, in lower case, by which an earlier statement could have read what is now being dropped. */
export interface Sources {
  names: string[];
  /** The tables of dropped columns. A statement that matches `readsWholeRows` can read those without naming them. */
  tables: string[];
  readsWholeRows: string;
}

export type StepSource = Pick<Change, 'statement' | 'kind' | 'settings' | 'facts'>;

export interface IncomingVersion extends Omit<SealedVersion, 'steps' | 'run_rows'> {
  changes: StepSource[];
  history: Step[];
  rows?: StepSource[];
}

export type ProvenVersion = SealedVersion & { changes: StepSource[]; shape: StoredShape; history_digest: string };

/** Its methods are called in this order. */
export interface BundleReplay {
  /** On an empty database at the version before them. */
  prove(template: Template, incoming: IncomingVersion[]): Promise<{ versions: ProvenVersion[]; warnings: string[] }>;
  /** In the workspace, unseen by capture. A load that was cut off goes on when it is repeated. */
  run(previous: number, versions: ProvenVersion[]): Promise<void>;
  /** Places in the queue's order, ahead of whatever is captured later. */
  takePositions(count: number, transaction: Catalog): Promise<number[]>;
  /** The catalog has the versions up to `newest`. */
  finish(newest: number): Promise<unknown>;
}
