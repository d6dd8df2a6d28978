export const accounts = `
-- Tells every node's caches that a row changed. Arguments: the topic, and the column that holds the id.
CREATE FUNCTION announce_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  PERFORM pg_notify('tenantry_changes', TG_ARGV[0] || ':' || (to_jsonb(coalesce(NEW, OLD)) ->> TG_ARGV[1]));
  RETURN NULL;
END $$;

CREATE TABLE plans (
  name text PRIMARY KEY,
  requests_per_minute int,
  backups_per_hour int,
  max_tenants int,
  max_dedicated_servers int,
  max_storage_quota_gib float8 NOT NULL DEFAULT 5,
  token_requests_per_minute int,
  token_rows_per_query int,
  token_timeout_ms int,
  created_at timestamptz NOT NULL DEFAULT now()
);
INSERT INTO plans (name) VALUES ('default');
CREATE TRIGGER announce AFTER UPDATE OR DELETE ON plans FOR EACH ROW EXECUTE FUNCTION announce_change('plan', 'name');

CREATE TABLE organizations (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  scram_salt bytea NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE users (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  email text NOT NULL UNIQUE,
  password_hash text NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE memberships (
  organization_id uuid NOT NULL REFERENCES organizations,
  user_id uuid NOT NULL REFERENCES users,
  role text NOT NULL CHECK (role IN ('owner', 'admin', 'member', 'viewer')),
  created_at timestamptz NOT NULL DEFAULT now(),
  PRIMARY KEY (organization_id, user_id)
);
CREATE INDEX ON memberships (user_id);
CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON memberships
  FOR EACH ROW EXECUTE FUNCTION announce_change('user', 'user_id');

CREATE TABLE sessions (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  user_id uuid NOT NULL REFERENCES users,
  expires_at timestamptz NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON sessions (user_id);
CREATE TRIGGER announce AFTER UPDATE OR DELETE ON sessions FOR EACH ROW EXECUTE FUNCTION announce_change('session', 'id');

CREATE TABLE projects (
  id text PRIMARY KEY,
  organization_id uuid NOT NULL REFERENCES organizations,
  name text NOT NULL,
  slug text NOT NULL,
  app_key text NOT NULL,
  env text NOT NULL CHECK (env IN ('dev', 'staging', 'prod')),
  is_default boolean NOT NULL,
  status text NOT NULL CHECK (status IN ('creating', 'active', 'updating', 'failed', 'deleting', 'deleted')),
  plan text NOT NULL DEFAULT 'default' REFERENCES plans,
  tags jsonb NOT NULL DEFAULT '{}',
  default_lifespan text NOT NULL,
  max_branches int NOT NULL DEFAULT 10,
  storage_quota_gib float8 NOT NULL DEFAULT 0.25,
  network_mode text NOT NULL DEFAULT 'restricted' CHECK (network_mode IN ('restricted', 'public_runtime', 'public_all')),
  allowed_cidrs text[] NOT NULL,
  created_by uuid REFERENCES users,
  created_at timestamptz NOT NULL DEFAULT now(),
  updated_at timestamptz NOT NULL DEFAULT now(),
  deleted_at timestamptz,
  last_error text,
  CONSTRAINT projects_default_stays CHECK (NOT is_default OR status NOT IN ('deleting', 'deleted'))
);
CREATE INDEX ON projects (organization_id);
CREATE UNIQUE INDEX projects_one_default ON projects (organization_id) WHERE is_default;
CREATE UNIQUE INDEX projects_slug ON projects (organization_id, slug) WHERE deleted_at IS NULL;
CREATE UNIQUE INDEX projects_app_key ON projects (organization_id, app_key, env) WHERE deleted_at IS NULL;
CREATE TRIGGER announce_to_organization AFTER INSERT OR UPDATE OR DELETE ON projects
  FOR EACH ROW EXECUTE FUNCTION announce_change('organization', 'organization_id');
CREATE TRIGGER announce AFTER UPDATE OR DELETE ON projects FOR EACH ROW EXECUTE FUNCTION announce_change('project', 'id');

-- Argument: the error's message.
CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  RAISE integrity_constraint_violation USING MESSAGE = TG_ARGV[0];
END $$;
CREATE TRIGGER identity_stays BEFORE UPDATE ON projects FOR EACH ROW
  WHEN ((OLD.id, OLD.organization_id, OLD.app_key, OLD.env) <> (NEW.id, NEW.organization_id, NEW.app_key, NEW.env))
  EXECUTE FUNCTION refuse_change('the id, organization, app_key and env of a project never change');

-- The index projects_one_default allows at most one. This demands at least one, when the transaction commits.
CREATE FUNCTION require_default_project() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  PERFORM FROM projects WHERE organization_id = coalesce(NEW.organization_id, OLD.organization_id) AND is_default;
  IF NOT FOUND THEN
    RAISE integrity_constraint_violation USING MESSAGE = 'an organization must have a default project';
  END IF;
  RETURN NULL;
END $$;
CREATE CONSTRAINT TRIGGER default_exists AFTER INSERT OR UPDATE OF is_default OR DELETE ON projects
  DEFERRABLE INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION require_default_project();

CREATE TABLE team_roles (
  project_id text NOT NULL REFERENCES projects ON DELETE CASCADE,
  organization_id uuid NOT NULL,
  user_id uuid NOT NULL,
  role text NOT NULL CHECK (role IN ('owner', 'admin', 'member', 'viewer')),
  created_at timestamptz NOT NULL DEFAULT now(),
  PRIMARY KEY (project_id, user_id),
  FOREIGN KEY (organization_id, user_id) REFERENCES memberships ON DELETE CASCADE
);
CREATE INDEX ON team_roles (user_id);
CREATE TRIGGER announce AFTER INSERT OR UPDATE OR DELETE ON team_roles
  FOR EACH ROW EXECUTE FUNCTION announce_change('user', 'user_id');

CREATE TABLE api_keys (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  organization_id uuid NOT NULL REFERENCES organizations,
  project_id text NOT NULL REFERENCES projects ON DELETE CASCADE,
  name text NOT NULL,
  role text NOT NULL CHECK (role IN ('read', 'write', 'admin')),
  lowered_from text CHECK (lowered_from IN ('write', 'admin')),
  scope_type text NOT NULL CHECK (scope_type IN ('organization', 'project', 'workspace', 'tenant')),
  scope_ids uuid[] NOT NULL,
  scope_values text[] NOT NULL,
  live boolean NOT NULL,
  key_hash text NOT NULL UNIQUE,
  masked_key text NOT NULL,
  proxy_verifier text NOT NULL,
  created_by uuid REFERENCES users,
  expires_at timestamptz,
  revoked_at timestamptz,
  last_used_at timestamptz,
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON api_keys (organization_id, scope_type);
CREATE INDEX ON api_keys (project_id);
CREATE INDEX ON api_keys USING gin (scope_ids);
CREATE TRIGGER announce AFTER UPDATE OF role, scope_ids, expires_at, revoked_at, project_id OR DELETE ON api_keys
  FOR EACH ROW EXECUTE FUNCTION announce_change('key', 'id');

CREATE TABLE invitations (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  organization_id uuid NOT NULL REFERENCES organizations,
  email text NOT NULL,
  role text NOT NULL CHECK (role IN ('owner', 'admin', 'member', 'viewer')),
  token_hash text NOT NULL UNIQUE,
  invited_by uuid NOT NULL REFERENCES users,
  key_id uuid REFERENCES api_keys ON DELETE CASCADE,
  expires_at timestamptz NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now(),
  UNIQUE (organization_id, email)
);

CREATE TABLE idempotent_requests (
  id text PRIMARY KEY,
  fingerprint text NOT NULL,
  request_id text NOT NULL,
  sealed_reply text,
  heartbeat_at timestamptz NOT NULL DEFAULT now(),
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON idempotent_requests (created_at);

CREATE TABLE audit_events (
  id bigint PRIMARY KEY GENERATED ALWAYS AS IDENTITY,
  project_id text NOT NULL REFERENCES projects ON DELETE CASCADE,
  event text NOT NULL,
  actor text NOT NULL,
  request_id text,
  details jsonb NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON audit_events (project_id, id);
CREATE INDEX ON audit_events USING brin (created_at);
CREATE TRIGGER append_only BEFORE UPDATE OR TRUNCATE ON audit_events
  EXECUTE FUNCTION refuse_change('the audit trail is append-only');
-- A depth above 0 is the cascade from a project whose record is removed. Data API calls change nothing, and expire.
CREATE TRIGGER kept_with_project BEFORE DELETE ON audit_events FOR EACH ROW
  WHEN (pg_trigger_depth() = 0 AND OLD.event <> 'data_api.query.executed')
  EXECUTE FUNCTION refuse_change('the audit trail is append-only');
`;
