import type { PlacedDatabase, Server } from '../../shared/catalog/tables/core.js';
import type { Services } from '../services.js';

/**
 * What a new database starts with: nothing; nothing, as a dump expects it; or a clone of a database of the same
 * server and family, to which no one is connected.
 */
export type Content = 'empty' | 'for-restore' | PlacedDatabase;

export interface Size {
  name: string;
  /** Null if the server has no such database. */
  bytes: number | null;
  /** A count that moves whenever the size may have. */
  commits: number | null;
}

/** Physical databases and their logins. The core keeps their rows in the catalog. */
export interface Databases {
  create(services: Services, database: PlacedDatabase, content: Content): Promise<void>;
  /** Safe to repeat. */
  drop(services: Services, database: PlacedDatabase): Promise<void>;
  /** The names of those on a server that Tenantry made. */
  list(services: Services, server: Server): Promise<string[]>;
  /** Leaves out those that are idle, and still at the `commits` given. */
  measure(
    services: Services,
    server: Server,
    databases: { name: string; commits?: number | null }[],
    patienceMs?: number,
  ): Promise<Size[]>;

  /** Has `measure` stop counting what was deleted. Cheap if nothing was. Absent if it never counts that. */
  reclaim?(services: Services, database: PlacedDatabase): Promise<void>;
  /** `measure` can also miss what was added, until `reclaim` has run. */
  sizesLag?: true;

  /** Lets a tenant's writers make temporary objects, or stops them. */
  allowTempObjects(services: Services, database: PlacedDatabase, allowed: boolean): Promise<void>;
  /** Gives `to` what users have set for `from` that no copy of it carries. */
  copySettings(services: Services, from: PlacedDatabase, to: PlacedDatabase): Promise<void>;
  /** Whether a clone of it would be quick, and disturb no client. Absent if databases in use cannot be cloned. */
  canCloneNow?(services: Services, source: PlacedDatabase, closeIdleBackends: () => Promise<unknown>): Promise<boolean>;

  /** A fenced database serves no client that comes anew, at the latest once its clients have been drained or evicted. */
  setFenced(services: Services, database: PlacedDatabase, fenced: boolean): Promise<void>;
  /** Gives a fenced database's clients about a second to finish. Resolves to whether all have left. */
  drainClients(services: Services, database: PlacedDatabase): Promise<boolean>;
  /** Ends a fenced database's clients, rolling back what they have not committed. */
  evictClients(services: Services, database: PlacedDatabase): Promise<void>;
  /** Closes these to all logins but the superuser's, and makes them read-only. Safe to repeat. */
  fenceForGood(services: Services, server: Server, names: string[]): Promise<void>;
}
