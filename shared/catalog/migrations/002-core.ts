export const core = `
CREATE TABLE installation (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  key_check text NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE UNIQUE INDEX installation_is_one_row ON installation ((true));

CREATE TABLE job_runners (
  id text PRIMARY KEY,
  heartbeat_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE workspaces (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  project_id text NOT NULL REFERENCES projects,
  name text NOT NULL,
  mode text NOT NULL CHECK (mode IN ('tenant', 'control')),
  family text NOT NULL,
  routing_field text,
  created_at timestamptz NOT NULL DEFAULT now(),
  UNIQUE (project_id, name)
);

CREATE TABLE tenants (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  project_id text NOT NULL REFERENCES projects,
  name text COLLATE "C" NOT NULL,
  status text NOT NULL CHECK (status IN ('ready', 'provisioning', 'syncing', 'migrating', 'suspended', 'restoring',
    'recovering', 'deleted', 'partially_deleted', 'failed')),
  last_error text,
  deleted_at timestamptz,
  created_at timestamptz NOT NULL DEFAULT now(),
  UNIQUE (project_id, name)
);
CREATE INDEX ON tenants (deleted_at) WHERE status = 'deleted';
CREATE TRIGGER announce AFTER UPDATE OF status OR DELETE ON tenants
  FOR EACH ROW EXECUTE FUNCTION announce_change('tenant', 'id');

CREATE TABLE servers (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  kind text NOT NULL CHECK (kind IN ('shared', 'dedicated')),
  provider text NOT NULL CHECK (provider IN ('embedded', 'local', 'registered')),
  home_id text,
  is_first boolean NOT NULL DEFAULT false,
  region text NOT NULL,
  status text NOT NULL CHECK (status IN ('starting', 'active', 'draining', 'stopped', 'removing')),
  reachable boolean NOT NULL DEFAULT true,
  drain_region text,
  system_id text,
  address jsonb NOT NULL,
  superuser text NOT NULL,
  sealed_password text NOT NULL,
  maintenance_database text NOT NULL,
  max_backends int NOT NULL CHECK (max_backends > 0),
  tenant_id uuid REFERENCES tenants ON DELETE SET NULL,
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE UNIQUE INDEX servers_one_first ON servers (is_first) WHERE is_first;
CREATE INDEX ON servers (tenant_id);
CREATE TRIGGER announce AFTER UPDATE OF address, max_backends OR DELETE ON servers
  FOR EACH ROW EXECUTE FUNCTION announce_change('server', 'id');

CREATE TABLE databases (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  server_id uuid NOT NULL REFERENCES servers,
  name text NOT NULL,
  family text NOT NULL,
  kind text NOT NULL CHECK (kind IN ('workspace', 'tenant', 'branch', 'template', 'scratch')),
  sealed_secret text NOT NULL,
  owner_id uuid NOT NULL,
  drop_after timestamptz,
  size_bytes bigint,
  measured_at timestamptz,
  created_at timestamptz NOT NULL DEFAULT now(),
  UNIQUE (server_id, name)
);
CREATE INDEX ON databases (owner_id);
CREATE INDEX ON databases (server_id, family);
CREATE INDEX ON databases (drop_after) WHERE drop_after IS NOT NULL;

CREATE TABLE routes (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  project_id text NOT NULL REFERENCES projects,
  name text NOT NULL,
  kind text NOT NULL CHECK (kind IN ('workspace', 'tenant', 'branch')),
  owner_id uuid NOT NULL,
  database_id uuid UNIQUE REFERENCES databases,
  settings jsonb NOT NULL DEFAULT '{}',
  held boolean NOT NULL DEFAULT false,
  schema_epoch int NOT NULL DEFAULT 0,
  over_quota boolean NOT NULL DEFAULT false,
  created_at timestamptz NOT NULL DEFAULT now(),
  UNIQUE (project_id, name)
);
CREATE INDEX ON routes (owner_id);
CREATE TRIGGER announce AFTER UPDATE OR DELETE ON routes FOR EACH ROW EXECUTE FUNCTION announce_change('route', 'id');

CREATE TABLE route_passwords (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  route_id uuid NOT NULL REFERENCES routes ON DELETE CASCADE,
  role text NOT NULL CHECK (role IN ('read', 'write', 'admin')),
  sealed_password text NOT NULL,
  verifier text NOT NULL,
  expires_at timestamptz,
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON route_passwords (route_id);
CREATE UNIQUE INDEX route_passwords_one_current ON route_passwords (route_id, role) WHERE expires_at IS NULL;
CREATE TRIGGER announce AFTER UPDATE OR DELETE ON route_passwords
  FOR EACH ROW EXECUTE FUNCTION announce_change('route', 'route_id');

CREATE TABLE tenant_databases (
  route_id uuid PRIMARY KEY REFERENCES routes ON DELETE CASCADE,
  tenant_id uuid NOT NULL REFERENCES tenants,
  workspace_id uuid NOT NULL REFERENCES workspaces,
  version int NOT NULL,
  isolation_level smallint NOT NULL CHECK (isolation_level IN (1, 2)),
  region text NOT NULL,
  UNIQUE (tenant_id, workspace_id)
);
CREATE INDEX ON tenant_databases (workspace_id, version);
`;
