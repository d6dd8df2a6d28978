export const blueprints = `
CREATE TABLE workspace_changes (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  workspace_id uuid NOT NULL REFERENCES workspaces ON DELETE CASCADE,
  position bigint NOT NULL,
  kind text NOT NULL CHECK (kind IN ('schema', 'data')),
  state text NOT NULL CHECK (state IN ('undecided', 'queued', 'sealed', 'omitted', 'discarded')),
  statement text NOT NULL,
  settings jsonb NOT NULL,
  facts jsonb NOT NULL,
  version int,
  created_at timestamptz NOT NULL DEFAULT now(),
  UNIQUE (workspace_id, position)
);
CREATE INDEX ON workspace_changes (workspace_id, state, position);

CREATE TABLE blueprint_versions (
  workspace_id uuid NOT NULL REFERENCES workspaces ON DELETE CASCADE,
  number int NOT NULL,
  format int NOT NULL DEFAULT 1,
  steps jsonb NOT NULL DEFAULT '[]',
  settings jsonb NOT NULL DEFAULT '{}',
  shape jsonb,
  history_digest text NOT NULL DEFAULT '',
  ddl_count int NOT NULL DEFAULT 0,
  released boolean NOT NULL DEFAULT false,
  created_at timestamptz NOT NULL DEFAULT now(),
  PRIMARY KEY (workspace_id, number)
);
CREATE FUNCTION refuse_version_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  RAISE 'A version never changes.';
END $$;
CREATE TRIGGER never_changes BEFORE UPDATE OF number, steps, settings, shape ON blueprint_versions
  FOR EACH ROW EXECUTE FUNCTION refuse_version_change();

CREATE TABLE blueprint_templates (
  database_id uuid PRIMARY KEY REFERENCES databases ON DELETE CASCADE,
  workspace_id uuid NOT NULL REFERENCES workspaces ON DELETE CASCADE,
  server_id uuid NOT NULL,
  version int NOT NULL,
  UNIQUE (workspace_id, server_id, version)
);

CREATE TABLE deployments (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  workspace_id uuid NOT NULL REFERENCES workspaces ON DELETE CASCADE,
  version int NOT NULL,
  status text NOT NULL CHECK (status IN ('pending', 'running', 'completed', 'failed', 'cancelled')),
  to_all boolean NOT NULL,
  rollout_begun boolean NOT NULL DEFAULT false,
  canary int NOT NULL,
  max_failures int,
  dry_run boolean NOT NULL,
  draft_steps jsonb,
  warnings text[] NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now(),
  finished_at timestamptz
);
CREATE INDEX ON deployments (workspace_id, created_at);

CREATE TABLE deployment_tenants (
  deployment_id uuid NOT NULL REFERENCES deployments ON DELETE CASCADE,
  tenant_id uuid NOT NULL REFERENCES tenants ON DELETE CASCADE,
  position int NOT NULL,
  status text NOT NULL CHECK (status IN ('pending', 'deferred', 'completed', 'failed')),
  error text,
  finished_at timestamptz,
  PRIMARY KEY (deployment_id, tenant_id)
);
CREATE INDEX ON deployment_tenants (tenant_id);
CREATE INDEX ON deployment_tenants (deployment_id) WHERE status = 'deferred';
`;
