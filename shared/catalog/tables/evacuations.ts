import type { Generated, Selectable } from 'kysely';
import type { DatabaseKind } from '../../access.js';

/** A database of a server that was given up. Once it is rebuilt, this is the only record of its old copy. */
interface EvacuationsTable {
  server_id: string;
  database_id: string;
  database_name: string;
  route_id: string;
  project_id: string;
  /** The route's. */
  name: string;
  kind: DatabaseKind;
  owner_id: string;
  /** The node whose data directory holds its backups, if one does. */
  home_id: string | null;
  /** `waiting` is for proxies to hear of it. `switched` serves already, and has yet to catch up with deployments. */
  status: 'waiting' | 'rebuilding' | 'switched' | 'rebuilt' | 'left';
  /** Its data holds all that was committed before. Null without a usable backup. */
  as_of: Date | null;
  warnings: Generated<string[]>;
  accept_losses: boolean;
}

/** A proxy that fell silent without saying goodbye. A trigger on `proxy_nodes` keeps these. */
interface LostProxiesTable {
  id: string;
  home_id: string;
  lost_at: Generated<Date>;
}

export interface EvacuationTables {
  evacuations: EvacuationsTable;
  lost_proxies: LostProxiesTable;
}

export type Evacuee = Selectable<EvacuationsTable>;
