export const backups = `
CREATE TABLE backups (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  kind text NOT NULL CHECK (kind IN ('tenant', 'workspace', 'branch', 'catalog')),
  owner_id uuid NOT NULL,
  type text NOT NULL CHECK (type IN ('manual', 'daily', 'pre_rollback', 'operator')),
  status text NOT NULL CHECK (status IN ('queued', 'running', 'completed', 'failed')),
  charged_to text,
  location text,
  home_id text,
  files jsonb NOT NULL DEFAULT '[]',
  error text,
  taken_at timestamptz,
  created_at timestamptz NOT NULL DEFAULT date_trunc('milliseconds', clock_timestamp())
);
CREATE INDEX ON backups (owner_id, created_at);
CREATE INDEX ON backups (charged_to, created_at) WHERE charged_to IS NOT NULL;
CREATE INDEX ON backups (status, created_at) WHERE status <> 'completed';
CREATE UNIQUE INDEX backups_one_under_way ON backups (owner_id, type) WHERE status IN ('queued', 'running');

CREATE TABLE backup_garbage (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  owner_id uuid NOT NULL,
  location text NOT NULL,
  home_id text,
  folder text NOT NULL
);

CREATE TABLE backup_nodes (
  home_id text PRIMARY KEY,
  seen_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE restores (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  tenant_id uuid NOT NULL UNIQUE REFERENCES tenants ON DELETE CASCADE,
  kind text NOT NULL CHECK (kind IN ('rollback', 'recovery', 'undo')),
  backup_id uuid,
  target text,
  switched boolean NOT NULL DEFAULT false,
  home_id text,
  created_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE recovery_undos (
  route_id uuid PRIMARY KEY REFERENCES routes ON DELETE CASCADE,
  database_id uuid NOT NULL UNIQUE REFERENCES databases ON DELETE CASCADE,
  expires_at timestamptz NOT NULL
);

CREATE TABLE wal_archives (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  tenant_id uuid NOT NULL,
  server_id uuid NOT NULL,
  location text NOT NULL,
  home_id text,
  stream jsonb,
  next_segment bigint NOT NULL DEFAULT 0,
  snapshot text,
  complete_until timestamptz,
  error text,
  checked_at timestamptz NOT NULL DEFAULT now(),
  ended_at timestamptz,
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON wal_archives (tenant_id);
CREATE UNIQUE INDEX wal_archives_one_open ON wal_archives (server_id) WHERE ended_at IS NULL;

CREATE TABLE base_backups (
  archive_id uuid NOT NULL REFERENCES wal_archives ON DELETE CASCADE,
  first_segment bigint NOT NULL,
  end_segment bigint NOT NULL,
  usable_from timestamptz NOT NULL,
  sha256 text NOT NULL,
  PRIMARY KEY (archive_id, first_segment)
);

CREATE TABLE route_history (
  route_id uuid NOT NULL REFERENCES routes ON DELETE CASCADE,
  server_id uuid NOT NULL,
  name text NOT NULL,
  sealed_secret text NOT NULL,
  since timestamptz NOT NULL,
  until timestamptz
);
CREATE INDEX ON route_history (route_id);

CREATE FUNCTION record_route_history() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE moment timestamptz := clock_timestamp();
BEGIN
  IF NEW.database_id IS NOT DISTINCT FROM OLD.database_id THEN RETURN NULL; END IF;
  UPDATE route_history SET until = moment WHERE route_id = NEW.id AND until IS NULL;
  INSERT INTO route_history
    SELECT NEW.id, server_id, name, sealed_secret, moment FROM databases JOIN servers ON servers.id = server_id
    WHERE databases.id = NEW.database_id AND servers.kind = 'dedicated';
  RETURN NULL;
END $$;
CREATE TRIGGER record_history AFTER INSERT OR UPDATE OF database_id ON routes
  FOR EACH ROW EXECUTE FUNCTION record_route_history();

CREATE TABLE unfinished_restore (
  settled boolean NOT NULL DEFAULT false
);
`;
