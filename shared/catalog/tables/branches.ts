import type { Generated, Selectable } from 'kysely';
import type { Identified } from './core.js';

export type BranchSource =
  | { branch: string }
  | { workspace: string }
  | { tenant: string; blueprint: string }
  | { tenant: string; blueprint: string; timestamp: string }
  | { backup: string };

interface BranchesTable extends Identified {
  engine: Generated<string>;
  project_id: string;
  name: string;
  status: 'creating' | 'active' | 'resetting' | 'failed';
  /** What it was copied from, by name for people and by route for a reset. `main` has neither. */
  source: BranchSource | null;
  source_route_id: string | null;
  schema_only: Generated<boolean>;
  lifespan: string;
  expires_at: Date | null;
  last_error: string | null;
  storage_bytes: Generated<number>;
  /** The database's count of commits when it was measured: while that stands still, so does its size. */
  measured_commits: number | null;
}

export interface BranchTables {
  branches: BranchesTable;
}

export type Branch = Selectable<BranchesTable>;
