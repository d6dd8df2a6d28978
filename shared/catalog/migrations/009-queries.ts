export const queries = `
-- No foreign keys here: checking them would make a proxy's writes wait for whoever has locked the tenant.
CREATE TABLE query_logs (
  id bigint GENERATED ALWAYS AS IDENTITY,
  tenant_id uuid NOT NULL,
  created_at timestamptz NOT NULL,
  database text NOT NULL,
  source text NOT NULL,
  query text NOT NULL,
  duration_ms float8 NOT NULL,
  slow boolean NOT NULL,
  sqlstate text,
  PRIMARY KEY (tenant_id, created_at, id)
);

CREATE TABLE query_counters (
  tenant_id uuid NOT NULL,
  source text NOT NULL,
  total bigint NOT NULL,
  failed bigint NOT NULL,
  slow bigint NOT NULL,
  duration_ms float8 NOT NULL,
  sampled_out bigint NOT NULL,
  dropped bigint NOT NULL,
  last_incomplete_at timestamptz,
  last_query_at timestamptz NOT NULL,
  PRIMARY KEY (tenant_id, source)
) WITH (fillfactor = 70);

-- A ring of 60 minutes and one of 168 hours for each tenant, so that it needs no trimming.
CREATE TABLE query_traffic (
  tenant_id uuid NOT NULL,
  step_seconds int NOT NULL,
  slot int NOT NULL,
  starts_at timestamptz NOT NULL,
  total bigint NOT NULL,
  failed bigint NOT NULL,
  duration_ms float8 NOT NULL,
  PRIMARY KEY (tenant_id, step_seconds, slot)
) WITH (fillfactor = 70);

CREATE TABLE query_log_writers (
  id uuid PRIMARY KEY,
  last_batch bigint NOT NULL,
  written_at timestamptz NOT NULL DEFAULT now()
);

CREATE FUNCTION forget_tenant_queries() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  DELETE FROM query_logs WHERE tenant_id = OLD.id;
  RETURN NULL;
END $$;
CREATE TRIGGER forget_queries AFTER DELETE ON tenants FOR EACH ROW EXECUTE FUNCTION forget_tenant_queries();

CREATE TABLE data_tokens (
  id uuid PRIMARY KEY,
  project_id text NOT NULL REFERENCES projects ON DELETE CASCADE,
  name text NOT NULL,
  token_hash text NOT NULL,
  masked_token text NOT NULL,
  scopes text[] NOT NULL,
  branch_names text[] NOT NULL,
  branch_ids uuid[],
  tenant_names text[] NOT NULL,
  tenant_ids uuid[],
  requests_per_minute int NOT NULL,
  rows_per_query int NOT NULL,
  timeout_ms int NOT NULL,
  allow_literals boolean NOT NULL,
  created_by text NOT NULL,
  expires_at timestamptz,
  revoked_at timestamptz,
  last_used_at timestamptz,
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON data_tokens (project_id, created_at, id);
CREATE TRIGGER announce AFTER UPDATE OF revoked_at, expires_at OR DELETE ON data_tokens
  FOR EACH ROW EXECUTE FUNCTION announce_change('data-token', 'id');

CREATE INDEX ON audit_events (created_at) WHERE event = 'data_api.query.executed';

CREATE TABLE cors_policies (
  project_id text PRIMARY KEY REFERENCES projects ON DELETE CASCADE,
  policy jsonb NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON cors_policies
  FOR EACH ROW EXECUTE FUNCTION announce_change('cors', 'project_id');
`;
