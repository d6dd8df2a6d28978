export const rollouts = `
ALTER TABLE tenant_databases ADD version_held boolean NOT NULL DEFAULT false;

CREATE TABLE earlier_versions (
  route_id uuid NOT NULL REFERENCES tenant_databases ON DELETE CASCADE,
  version int NOT NULL,
  until timestamptz NOT NULL
);
CREATE INDEX ON earlier_versions (route_id, until);
INSERT INTO earlier_versions
  SELECT route_id, coalesce(lag(d.version) OVER (PARTITION BY route_id ORDER BY d.version), d.version - 1),
    min(turn.finished_at)
  FROM deployment_tenants turn JOIN deployments d ON d.id = deployment_id JOIN tenant_databases USING (tenant_id, workspace_id)
  WHERE turn.status = 'completed' AND NOT dry_run AND turn.finished_at IS NOT NULL GROUP BY route_id, d.version;
CREATE FUNCTION note_earlier_version() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  INSERT INTO earlier_versions VALUES (OLD.route_id, OLD.version, clock_timestamp());
  RETURN NULL;
END $$;
CREATE TRIGGER note_earlier AFTER UPDATE OF version ON tenant_databases
  FOR EACH ROW WHEN (OLD.version <> NEW.version) EXECUTE FUNCTION note_earlier_version();

CREATE TABLE withdrawals (
  workspace_id uuid NOT NULL,
  version int NOT NULL,
  previous int NOT NULL,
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
  copy_history text NOT NULL,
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
  ADD backup_id uuid,
  ADD command_begun boolean NOT NULL DEFAULT false;
UPDATE deployment_tenants SET tenant_name = tenants.name FROM tenants WHERE tenants.id = tenant_id;
ALTER TABLE deployment_tenants ALTER tenant_name SET NOT NULL;

ALTER TABLE backups
  DROP CONSTRAINT backups_type_check,
  ADD CONSTRAINT backups_type_check CHECK (type IN ('manual', 'daily', 'pre_rollback', 'pre_deploy', 'operator'));
DROP INDEX backups_one_under_way;
CREATE UNIQUE INDEX backups_one_under_way ON backups (owner_id, type)
  WHERE status IN ('queued', 'running') AND type <> 'pre_deploy';

ALTER TABLE restores ADD route_id uuid, ADD keep_version boolean NOT NULL DEFAULT false;
ALTER TABLE recovery_undos ADD version_held boolean NOT NULL DEFAULT false, ADD recovered int;
UPDATE recovery_undos SET recovered = (
  SELECT count(*) FROM routes WHERE owner_id = (SELECT owner_id FROM routes WHERE id = route_id));
ALTER TABLE recovery_undos ALTER recovered SET NOT NULL;

ALTER TABLE tenants ADD was_suspended boolean NOT NULL DEFAULT false;
`;
