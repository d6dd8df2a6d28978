export const rollouts = `
ALTER TABLE tenant_databases ADD version_held boolean NOT NULL DEFAULT false;

CREATE TABLE withdrawals (
  workspace_id uuid NOT NULL,
  version int NOT NULL,
  way_back jsonb NOT NULL,
  results jsonb,
  PRIMARY KEY (workspace_id, version),
  FOREIGN KEY (workspace_id, version) REFERENCES blueprint_versions ON DELETE CASCADE
);

CREATE TABLE command_runners (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  workspace_id uuid NOT NULL,
  parallel int NOT NULL,
  copy_version int NOT NULL,
  expires_at timestamptz NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE command_runs (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  runner_id uuid NOT NULL REFERENCES command_runners ON DELETE CASCADE,
  route_id uuid NOT NULL UNIQUE REFERENCES routes ON DELETE CASCADE,
  sealed_password text NOT NULL,
  verifier text NOT NULL,
  expires_at timestamptz NOT NULL,
  exit_code int,
  output text,
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON command_runs
  FOR EACH ROW EXECUTE FUNCTION announce_change('route', 'route_id');

ALTER TABLE deployments
  ADD backup boolean NOT NULL DEFAULT false,
  ADD waiting boolean NOT NULL DEFAULT false,
  ADD runner_id uuid;

ALTER TABLE deployment_tenants
  DROP CONSTRAINT deployment_tenants_tenant_id_fkey,
  DROP CONSTRAINT deployment_tenants_status_check,
  ADD CHECK (status IN ('pending', 'deferred', 'completed', 'failed', 'skipped')),
  ADD tenant_name text COLLATE "C",
  ADD skip_reason text,
  ADD backup_id uuid;
UPDATE deployment_tenants SET tenant_name = tenants.name FROM tenants WHERE tenants.id = tenant_id;
ALTER TABLE deployment_tenants ALTER tenant_name SET NOT NULL;

ALTER TABLE backups
  DROP CONSTRAINT backups_type_check,
  ADD CONSTRAINT backups_type_check CHECK (type IN ('manual', 'daily', 'pre_rollback', 'pre_deploy', 'operator'));
DROP INDEX backups_one_under_way;
CREATE UNIQUE INDEX backups_one_under_way ON backups (owner_id, type)
  WHERE status IN ('queued', 'running') AND type <> 'pre_deploy';

ALTER TABLE restores ADD route_id uuid, ADD keep_version boolean NOT NULL DEFAULT false;
ALTER TABLE recovery_undos ADD version_held boolean NOT NULL DEFAULT false;
`;
