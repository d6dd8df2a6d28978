export const servers = `
ALTER TABLE servers
  ADD holds_catalog boolean NOT NULL DEFAULT false,
  ADD outage text,
  ADD wanted_backends int,
  ADD evacuated_at timestamptz,
  ADD fenced boolean NOT NULL DEFAULT false;
UPDATE servers SET holds_catalog = is_first, outage = CASE WHEN NOT reachable THEN 'down' END;

CREATE TABLE evacuations (
  server_id uuid NOT NULL REFERENCES servers ON DELETE CASCADE,
  database_id uuid NOT NULL,
  database_name text NOT NULL,
  route_id uuid NOT NULL,
  project_id text NOT NULL,
  name text NOT NULL,
  kind text NOT NULL,
  owner_id uuid NOT NULL,
  home_id text,
  status text NOT NULL CHECK (status IN ('waiting', 'rebuilding', 'switched', 'rebuilt', 'left')),
  as_of timestamptz,
  warnings text[] NOT NULL DEFAULT '{}',
  accept_losses boolean NOT NULL,
  PRIMARY KEY (server_id, database_id)
);
CREATE INDEX ON evacuations (database_id);

CREATE TABLE lost_proxies (
  id uuid PRIMARY KEY,
  home_id text NOT NULL,
  lost_at timestamptz NOT NULL DEFAULT now()
);

-- A proxy that stops removes its own row, and one that was killed has it removed by its successor on the same data
-- directory. Any other may be running still, cut off from the catalog.
CREATE FUNCTION track_lost_proxies() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  IF TG_OP = 'INSERT' THEN
    DELETE FROM lost_proxies WHERE id = NEW.id OR home_id = NEW.home_id OR lost_at < now() - interval '1 day';
  ELSIF OLD.session_pid <> pg_backend_pid() AND (
    EXISTS (SELECT FROM pg_stat_get_activity(OLD.session_pid))
    OR EXISTS (SELECT FROM proxy_nodes WHERE session_pid = pg_backend_pid())
      AND NOT EXISTS (SELECT FROM proxy_nodes WHERE home_id = OLD.home_id)
  ) THEN
    INSERT INTO lost_proxies (id, home_id) VALUES (OLD.id, OLD.home_id) ON CONFLICT DO NOTHING;
  END IF;
  RETURN NULL;
END $$;
CREATE TRIGGER track_lost AFTER INSERT OR DELETE ON proxy_nodes FOR EACH ROW EXECUTE FUNCTION track_lost_proxies();
`;
