export const operating = `
ALTER TABLE installation ADD keyrings text[] NOT NULL DEFAULT '{}', ADD keyring_holders text[] NOT NULL DEFAULT '{}';
CREATE TRIGGER announce AFTER UPDATE OF keyrings ON installation
  FOR EACH ROW EXECUTE FUNCTION announce_change('keyring', 'id');

-- Whoever gives a route its blueprint's settings, the tenant's own stay on top.
ALTER TABLE tenants ADD own_settings jsonb NOT NULL DEFAULT '{}';
CREATE FUNCTION add_own_settings() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  NEW.settings := NEW.settings || coalesce((SELECT own_settings FROM tenants WHERE id = NEW.owner_id), '{}');
  RETURN NEW;
END $$;
CREATE TRIGGER own_settings BEFORE INSERT OR UPDATE OF settings ON routes
  FOR EACH ROW WHEN (NEW.kind = 'tenant') EXECUTE FUNCTION add_own_settings();

-- It outlives its tenant, whose last month is still to be billed.
CREATE TABLE tenant_usage (
  tenant_id uuid NOT NULL,
  day date NOT NULL,
  project_id text NOT NULL,
  tenant_name text COLLATE "C" NOT NULL,
  queries bigint NOT NULL DEFAULT 0,
  duration_ms float8 NOT NULL DEFAULT 0,
  storage_bytes bigint NOT NULL DEFAULT 0,
  PRIMARY KEY (tenant_id, day)
) WITH (fillfactor = 70);
CREATE INDEX ON tenant_usage (project_id, day);
INSERT INTO tenant_usage (tenant_id, day, project_id, tenant_name, queries, duration_ms)
SELECT tenants.id, (starts_at AT TIME ZONE 'UTC')::date, project_id, name, sum(total), sum(duration_ms)
FROM query_traffic JOIN tenants ON tenants.id = tenant_id WHERE step_seconds = 3600 GROUP BY 1, 2;

CREATE TABLE webhooks (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  project_id text NOT NULL REFERENCES projects ON DELETE CASCADE,
  sealed_url text NOT NULL,
  sealed_secret text NOT NULL,
  events text[],
  created_by text NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON webhooks (project_id);

-- No foreign key: a webhook that is deleted meanwhile must not fail the change that it was to hear of.
CREATE TABLE webhook_deliveries (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  webhook_id uuid NOT NULL,
  type text NOT NULL,
  data jsonb NOT NULL,
  status text NOT NULL DEFAULT 'pending' CHECK (status IN ('pending', 'delivered', 'failed')),
  attempts int NOT NULL DEFAULT 0,
  next_attempt_at timestamptz DEFAULT now(),
  last_attempt_at timestamptz,
  response_status int,
  error text,
  created_at timestamptz NOT NULL DEFAULT clock_timestamp()
);
CREATE INDEX ON webhook_deliveries (webhook_id, created_at, id);
CREATE INDEX ON webhook_deliveries (webhook_id, next_attempt_at) WHERE status = 'pending';

-- Each delivery has a job of its own, so that two transactions never wait for one row of the queue.
CREATE FUNCTION tell_webhooks(project text, event text, details jsonb) RETURNS void LANGUAGE plpgsql AS $$
DECLARE
  delivery record;
BEGIN
  FOR delivery IN
    INSERT INTO webhook_deliveries (webhook_id, type, data)
    SELECT id, event, details || jsonb_build_object('project_id', project) FROM webhooks
    WHERE project_id = project AND coalesce(event = ANY(events), event <> 'data_api.query.executed')
    RETURNING id, webhook_id
  LOOP
    PERFORM graphile_worker.add_job('webhooks.send', json_build_object('key', 'webhooks.send:' || delivery.id,
      'payload', json_build_object('webhookId', delivery.webhook_id), 'failures', 0));
  END LOOP;
END $$;

CREATE FUNCTION tell_webhooks_of_audit() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  PERFORM tell_webhooks(NEW.project_id, NEW.event, NEW.details || jsonb_build_object('actor', NEW.actor));
  RETURN NULL;
END $$;
CREATE TRIGGER tell_webhooks AFTER INSERT ON audit_events FOR EACH ROW EXECUTE FUNCTION tell_webhooks_of_audit();
`;
