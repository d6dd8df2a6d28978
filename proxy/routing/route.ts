import type { Target } from '../../shared/access.js';
import type { RouteSettings } from '../../shared/catalog/route-settings.js';
import type { ServerAddress } from '../../shared/catalog/server-address.js';

export interface RouteServer {
  readonly id: string;
  readonly engine: string;
  readonly address: ServerAddress;
  /** Backends that all proxies together may hold here. */
  readonly maxBackends: number;
}

export interface PhysicalDatabase {
  readonly id: string;
  readonly name: string;
  readonly server: RouteServer;
  /** Its engine derives the password of each of its logins from this. */
  readonly secret: string;
}

/** What the catalog says about one database name at one moment. It is also the `Target` of the access rule. */
export interface Route extends Readonly<Target> {
  readonly id: string;
  /** The name that clients give. */
  readonly name: string;
  readonly settings: RouteSettings;
  /** New transactions wait, and backends close as they fall idle. */
  readonly held: boolean;
  /** Rises when the control plane changes the schema. */
  readonly schemaEpoch: number;
  /** Statements that add data are refused. */
  readonly overQuota: boolean;
  /** A workspace whose triggers are to be told who is running. */
  readonly captured: boolean;
  readonly database: PhysicalDatabase;
}

/** A route that follows the catalog. A process has one for each route that has clients. */
export interface LiveRoute {
  /** Replaced, never changed. A route that is deleted keeps its last value while its clients are ended. */
  readonly current: Route;
  /** Reads the catalog again, for when a backend suggests that `current` is stale. Never rejects. */
  refresh(): Promise<void>;
  /** Calls `listener` after `current` was replaced. Returns the way to stop listening. */
  onChange(listener: (previous: Route) => void): () => void;
}

/** Why a route that is `overQuota` refuses data, and the way out. */
export function overQuotaText({ kind, settings }: Route): { cause: string; hint: string } {
  const [cause, limit] =
    kind === 'branch'
      ? ['the project is over its storage quota', 'storage_quota_gib']
      : [`the ${kind} is over its storage quota of ${settings.max_storage_mb} MB`, 'max_storage_mb'];
  return { cause, hint: `Reads and deletes still work. Free some space, or raise ${limit}.` };
}
