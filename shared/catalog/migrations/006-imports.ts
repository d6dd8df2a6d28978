export const imports = `
CREATE TABLE imports (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  workspace_id uuid NOT NULL REFERENCES workspaces ON DELETE CASCADE,
  routing_field text NOT NULL,
  exclude_tables text[] NOT NULL,
  status text NOT NULL DEFAULT 'pending' CHECK (status IN ('pending', 'running', 'completed', 'failed')),
  sealed_login text,
  findings jsonb,
  error text,
  created_at timestamptz NOT NULL DEFAULT now(),
  finished_at timestamptz,
  CHECK ((sealed_login IS NULL) = (status IN ('completed', 'failed')))
);
CREATE INDEX ON imports (workspace_id, created_at);
CREATE UNIQUE INDEX imports_one_at_a_time ON imports (workspace_id) WHERE finished_at IS NULL;

CREATE TABLE import_tenants (
  import_id uuid NOT NULL REFERENCES imports ON DELETE CASCADE,
  name text NOT NULL,
  routing_value text NOT NULL,
  tenant_id uuid REFERENCES tenants ON DELETE SET NULL,
  is_new boolean NOT NULL,
  status text NOT NULL DEFAULT 'pending' CHECK (status IN ('pending', 'completed', 'skipped', 'failed')),
  rows bigint NOT NULL,
  commit_mark text,
  note text,
  PRIMARY KEY (import_id, name)
);
CREATE INDEX ON import_tenants (tenant_id);
`;
