import type { ColumnType, Generated, Selectable } from 'kysely';
import type { Step } from './blueprints.js';
import type { Identified } from './core.js';

/** The version that a tenant's database had before a moment. A trigger writes it. */
interface EarlierVersionsTable {
  route_id: string;
  version: number;
  until: Date;
}

/** A query that finds a row if its step would lose data. */
export interface Guard {
  sql: string;
  /** What it has then found, for people. */
  loss: string;
}

/** How a database that has a withdrawn version returns to the one before. */
export interface WayBack {
  /** In the order in which they run. One with `undoes` is for a database that has run the step with that index. */
  steps: (Step & { undoes?: number; guards?: Guard[] })[];
  /** Why there is no way. */
  obstacle?: string;
}

/** Tenants' names. */
export interface WithdrawalResults {
  reverted: string[];
  ahead: { name: string; why: string }[];
}

interface WithdrawalsTable {
  workspace_id: string;
  version: number;
  /** The version to which tenants go back. */
  previous: number;
  way_back: WayBack;
  /** Names of the settings that it changed, and that have not been set in the workspace since. */
  undecided_settings: string[];
  /** Null until every tenant has had its turn. */
  results: ColumnType<WithdrawalResults | null, never, WithdrawalResults | null>;
}

/** A user's process that runs their migration command where it is told to. It owns an empty copy, with a route. */
interface CommandRunnersTable extends Identified {
  /** No foreign key: its copy must be removed first. */
  workspace_id: string;
  /** Tenants at once. */
  parallel: number;
  /** The version at which the empty copy was made. */
  copy_version: number;
  /** The digest of the migration tools' tables in it at that time. */
  copy_history: string;
  /** Renewed whenever it polls. */
  expires_at: Date;
}

/** One run of the command, and the password with which it may change that route's schema until it has exited. */
interface CommandRunsTable extends Identified {
  runner_id: string;
  route_id: string;
  sealed_password: string;
  verifier: string;
  expires_at: Date;
  exit_code: Generated<number | null>;
}

export interface RolloutTables {
  earlier_versions: EarlierVersionsTable;
  withdrawals: WithdrawalsTable;
  command_runners: CommandRunnersTable;
  command_runs: CommandRunsTable;
}

export type Withdrawal = Selectable<WithdrawalsTable>;
export type CommandRunner = Selectable<CommandRunnersTable>;
export type CommandRun = Selectable<CommandRunsTable>;
