import type { Generated, Selectable } from 'kysely';
import type { Identified } from './core.js';

/** A database on its way to another server. The row lasts as long as the move, and keeps other operations out. */
interface MovesTable extends Identified {
  /** The tenant, workspace or branch. */
  owner_id: string;
  route_id: string;
  /** The move has switched once its route no longer points to this database. */
  source_id: string;
  /** The copy that the present attempt is making. */
  target_id: string | null;
  target_server_id: string;
  /** Statements that undo what the move has changed in the source's schema. */
  reverts: Generated<string[]>;
}

/** The last failure to move a database, by which a drain paces its tries. */
interface FailedMovesTable {
  database_id: string;
  reason: string;
  failed_at: Generated<Date>;
}

export interface TenantTables {
  moves: MovesTable;
  failed_moves: FailedMovesTable;
}

export type Move = Selectable<MovesTable>;
