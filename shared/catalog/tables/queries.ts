import type { Generated, Selectable } from 'kysely';

/** How a statement arrived: on the wire, or over HTTP. */
export type QuerySource = 'proxy' | 'api';

interface QueryLogsTable {
  id: Generated<number>;
  tenant_id: string;
  created_at: Date;
  /** The route's name. */
  database: string;
  source: QuerySource;
  query: string;
  duration_ms: number;
  slow: boolean;
  /** Null on success. The error's message is not kept, since it may quote a parameter. */
  sqlstate: string | null;
}

/** Exact totals over a tenant's whole life. */
interface QueryCountersTable {
  tenant_id: string;
  source: QuerySource;
  total: number;
  failed: number;
  slow: number;
  duration_ms: number;
  /** Fast, successful statements that were left out of the log. */
  sampled_out: number;
  /** Failed or slow statements that did not fit in a proxy's buffer. */
  dropped: number;
  last_incomplete_at: Date | null;
  last_query_at: Date;
}

/** Exact totals of one minute or hour. A slot is used again once its ring has gone round. */
interface QueryTrafficTable {
  tenant_id: string;
  step_seconds: number;
  slot: number;
  starts_at: Date;
  total: number;
  failed: number;
  duration_ms: number;
}

/** One day, in UTC. */
interface TenantUsageTable {
  tenant_id: string;
  day: string;
  project_id: string;
  tenant_name: string;
  queries: Generated<number>;
  duration_ms: Generated<number>;
  /** The most that was measured. */
  storage_bytes: Generated<number>;
}

/** Lets a proxy send a batch again without having it counted twice. */
interface QueryLogWritersTable {
  id: string;
  last_batch: number;
  written_at: Generated<Date>;
}

export type TokenScope = 'query:read' | 'query:write' | 'query:admin' | 'data:export';

interface DataTokensTable {
  id: string;
  project_id: string;
  name: string;
  token_hash: string;
  masked_token: string;
  scopes: TokenScope[];
  /** The scopes it was minted with, while its creator's own rights hold `scopes` below those. */
  lowered_from: TokenScope[] | null;
  /** Spared when its creator was removed or lowered. It no longer follows their rights. */
  kept: Generated<boolean>;
  /** The names are for showing; the ids decide. Null ids mean all. */
  branch_names: string[];
  branch_ids: string[] | null;
  tenant_names: string[];
  tenant_ids: string[] | null;
  requests_per_minute: number;
  rows_per_query: number;
  timeout_ms: number;
  allow_literals: boolean;
  created_by: string;
  expires_at: Date | null;
  revoked_at: Date | null;
  last_used_at: Date | null;
  created_at: Generated<Date>;
}

export interface CorsPolicy {
  allowed_origins: string[];
  allowed_methods: string[];
  allowed_headers: string[];
  exposed_headers: string[];
  max_age: number;
  allow_credentials: boolean;
}

interface CorsPoliciesTable {
  project_id: string;
  policy: CorsPolicy;
  created_at: Generated<Date>;
}

export interface QueryTables {
  query_logs: QueryLogsTable;
  query_counters: QueryCountersTable;
  query_traffic: QueryTrafficTable;
  tenant_usage: TenantUsageTable;
  query_log_writers: QueryLogWritersTable;
  data_tokens: DataTokensTable;
  cors_policies: CorsPoliciesTable;
}

export type DataToken = Selectable<DataTokensTable>;
