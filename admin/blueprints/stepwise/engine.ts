/** What an engine supplies if no transaction can take its schema changes back. This folder does the rest. */

import type { RouteSettings } from '../../../shared/catalog/route-settings.js';
import type { Change, SchemaObject, Step, StoredShape } from '../../../shared/catalog/tables/blueprints.js';
import type { PlacedDatabase, Server } from '../../../shared/catalog/tables/core.js';
import type { WayBack } from '../../../shared/catalog/tables/rollouts.js';
import type { Contents, Progress, StepSource, ToolHistory } from '../../engine/schema.js';
import type { Services } from '../../services.js';
import type { Difference } from '../differences.js';
import type { ServerSort } from '../other-servers.js';

export interface StepEngine<Shape extends StoredShape = StoredShape> {
  /** Lends one session, as the database's owner. */
  connect<Result>(
    services: Services,
    database: PlacedDatabase,
    work: (runner: StepRunner<Shape>) => Promise<Result>,
  ): Promise<Result>;
  throwAsEngineError(error: unknown): never;
  sortOf(services: Services, server: Server): Promise<ServerSort>;
  stepOf(change: StepSource): Step;
  /** Of a whole version, where a step must know what follows it. */
  stepsOf?(changes: StepSource[]): Step[];
  /** Of a version that is being sealed. Throws if a step takes a value from a statement that tenants would not give it. */
  requireSources?(services: Services, changes: Change[]): Promise<void>;
  /** Throws unless a user's texts can be steps. `workspace` is its database's name. */
  stepsOfUndo(undo: string[], workspace: string): Step[];
  /** Whether it is that of a new database. */
  isBlank(shape: Shape): boolean;
  compareShapes(expected: StoredShape, actual: StoredShape): Difference[];
  /** Whether a copy of a database may show this difference from it. */
  mayPrintOtherwise?(difference: Difference): boolean;
  /** Whether a version's settings let a tenant differ from it so. */
  tolerates?(difference: Difference, settings: Partial<RouteSettings>): boolean;
  /** Beyond the rows that it dropped. */
  whyIrreversible(change: Change, before: Shape): string | undefined;
}

/** A step that the server rejects is a `StepFailure`. */
export interface StepRunner<Shape extends StoredShape = StoredShape> {
  readShape(): Promise<Shape>;
  /** In a session that has just read `shape`. Absent if no migration tool's rows ship. */
  readHistory?(shape: Shape): Promise<ToolHistory>;
  /** The same. Undefined if they are over `maxBytes`. */
  readRows(shape: Shape, maxBytes: number): Promise<Contents['rows']>;
  /** Changes whenever the definition of one of these does. */
  fingerprint(objects: SchemaObject[]): Promise<string>;

  runStep(step: Step): Promise<void>;
  /** After a failure, the journal has just what is committed. */
  runSteps(run: Run): Promise<void>;
  emptyTables(): Promise<void>;
  /** Undoes the last change in a scratch database, and resolves to the steps that did it. `unguarded` may lose rows. */
  undo(change: Change, before: Shape, unguarded: string[]): Promise<BackStep[]>;
  /** Like `runSteps`, but a step whose guard finds a row fails. */
  runBack(run: Run & { steps: BackStep[] }): Promise<void>;

  /** Makes this the only session that changes the schema, until it ends. False while another's step may be running. */
  tryLock(): Promise<boolean>;
  boundLockWaits(timeoutMs: number): Promise<void>;
  /** Cancels the step that is running. */
  interrupt(): Promise<void>;
  /** A text that the database keeps, hidden from its clients. */
  record: {
    /** Leaves one that exists as it is. */
    create(text: string): Promise<void>;
    read(): Promise<string | undefined>;
    /** In the session's transaction, if one is open. */
    write(text: string): Promise<void>;
    drop(): Promise<void>;
  };
}

export type BackStep = WayBack['steps'][number];

export interface Run {
  steps: Step[];
  /** How many are committed already. */
  from: number;
  /** How far the next had come. */
  within?: string;
  /** What the session that stopped there left for the next. */
  carried?: string;
  /** Data steps commit where the workspace did, and not only where DDL makes them. */
  asWritten?: boolean;
  /** Absent where nothing could go on after a crash. */
  journal?: (stepsDone: number, next?: NextStep) => Promise<void>;
}

/** What is known of the step behind those that are done. */
export interface NextStep {
  doubt?: Doubt;
  /** It is committed in part. Only the engine reads this. */
  within?: string;
  /** What it needs of the session, should another run it. Only the engine reads this, and older records lack it. */
  carried?: string;
}

/** The step may have run. It has if the objects that it names have another fingerprint now. */
export interface Doubt {
  objects: SchemaObject[];
  fingerprint: string;
}

export interface ProgressRecord extends Progress, NextStep {
  /** How far it has come on a way back, with a hash of each of its steps. */
  back?: { hashes: string[]; stepsDone: number; within?: string; carried?: string };
  /** Commits with the rows that an import loads, and so tells a later run that they are its own. */
  loadId?: string;
}
