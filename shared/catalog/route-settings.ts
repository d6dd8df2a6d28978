/** The limits of one database. Stored sparsely on its route: a missing field has its default. */
export interface RouteSettings {
  /** 0 is none. */
  query_timeout_ms: number;
  max_rows_per_query: number;
  /** Clients per database and node. */
  max_connections: number;
  /** Backends per database and role. */
  pool_size: number;
  limit_wire_rows: boolean;
  allow_temp_objects: boolean;
  /** Whether a tenant's writers may make collections that its version lacks. */
  allow_new_collections: boolean;
  /** 0 is no limit. */
  max_storage_mb: number;
  /** Seconds, for a key that is written without an expiry and matches none of `patterns`. 0 is none. */
  default_ttl: number;
  /** By glob. Of those that match a key, the longest counts. */
  patterns: Record<string, { ttl: number }>;
  /** 0 is no limit. */
  max_keys: number;
  max_memory_mb: number;
}

const DEFAULT_ROUTE_SETTINGS: RouteSettings = {
  query_timeout_ms: 30_000,
  max_rows_per_query: 10_000,
  max_connections: 100,
  pool_size: 10,
  limit_wire_rows: false,
  allow_temp_objects: false,
  allow_new_collections: false,
  max_storage_mb: 0,
  default_ttl: 0,
  patterns: {},
  max_keys: 0,
  max_memory_mb: 256,
};

export function withDefaults(stored: Partial<RouteSettings>): RouteSettings {
  return { ...DEFAULT_ROUTE_SETTINGS, ...stored };
}
