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
}

const DEFAULT_ROUTE_SETTINGS: RouteSettings = {
  query_timeout_ms: 30_000,
  max_rows_per_query: 10_000,
  max_connections: 100,
  pool_size: 10,
  limit_wire_rows: false,
  allow_temp_objects: false,
};

export function withDefaults(stored: Partial<RouteSettings>): RouteSettings {
  return { ...DEFAULT_ROUTE_SETTINGS, ...stored };
}
