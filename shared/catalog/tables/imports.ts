import type { Generated, Selectable } from 'kysely';
import type { Identified } from './core.js';

/** One split of a user's database into tenants. */
interface ImportsTable extends Identified {
  workspace_id: string;
  routing_field: string;
  exclude_tables: string[];
  status: Generated<'pending' | 'running' | 'completed' | 'failed'>;
  /** How to reach the source. A constraint has it erased when the import ends. */
  sealed_login: string | null;
  /** What was found in the source's snapshot: see `admin/imports/split/survey.ts`. */
  findings: object | null;
  error: string | null;
  finished_at: Date | null;
}

/** Which tenant a routing value goes to. Later imports of the project keep to it while that tenant exists. */
interface ImportTenantsTable {
  import_id: string;
  name: string;
  routing_value: string;
  tenant_id: string | null;
  /** No tenant had that name when the import began. */
  is_new: boolean;
  status: Generated<'pending' | 'completed' | 'skipped' | 'failed'>;
  /** Its own rows in the source, without those of reference tables. */
  rows: number;
  /** Names the transaction that loaded it, just before the commit, so that a resumed job can ask how that ended. */
  commit_mark: string | null;
  note: string | null;
}

export interface ImportTables {
  imports: ImportsTable;
  import_tenants: ImportTenantsTable;
}

export type Import = Selectable<ImportsTable>;
export type ImportTenant = Selectable<ImportTenantsTable>;
