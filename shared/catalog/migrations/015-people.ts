export const people = `
CREATE TABLE reset_links (
  user_id uuid PRIMARY KEY REFERENCES users,
  token_hash text NOT NULL UNIQUE,
  issued_by uuid REFERENCES users,
  expires_at timestamptz NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now()
);

ALTER TABLE api_keys ADD kept boolean NOT NULL DEFAULT false, ADD minted_by_key uuid;
CREATE INDEX ON api_keys (created_by);
CREATE INDEX ON api_keys (minted_by_key);
CREATE TRIGGER announce_kept AFTER UPDATE OF kept ON api_keys FOR EACH ROW EXECUTE FUNCTION announce_change('key', 'id');
UPDATE api_keys SET minted_by_key = substr(actor, 5)::uuid FROM audit_events
  WHERE event = 'api_key.created' AND actor LIKE 'key:%' AND details ->> 'id' = api_keys.id::text;

ALTER TABLE data_tokens ADD kept boolean NOT NULL DEFAULT false, ADD lowered_from text[];
CREATE INDEX ON data_tokens (created_by);
CREATE TRIGGER announce_scopes AFTER UPDATE OF scopes ON data_tokens
  FOR EACH ROW EXECUTE FUNCTION announce_change('data-token', 'id');

CREATE TABLE password_showings (
  password_id uuid NOT NULL REFERENCES route_passwords ON DELETE CASCADE,
  actor text NOT NULL,
  PRIMARY KEY (password_id, actor)
);
CREATE INDEX ON password_showings (actor);

-- Nobody noted who was shown the passwords that exist by now, so this notes who could read them, and until when.
CREATE TABLE earlier_readers (
  project_id text NOT NULL REFERENCES projects ON DELETE CASCADE,
  actor text NOT NULL,
  role text NOT NULL,
  owner_ids uuid[],
  until timestamptz NOT NULL
);
CREATE INDEX ON earlier_readers (actor);
INSERT INTO earlier_readers
  SELECT project_id, 'user:' || user_id, CASE rank WHEN 'viewer' THEN 'read' WHEN 'member' THEN 'write' ELSE 'admin' END,
    NULL::uuid[], until
  FROM (
    SELECT p.id, m.user_id::text, coalesce(t.role, m.role), now()
    FROM memberships m JOIN projects p USING (organization_id)
    LEFT JOIN team_roles t ON t.project_id = p.id AND t.user_id = m.user_id
    UNION ALL
    SELECT p.id, e.details ->> 'user_id', e.details ->> 'from', e.created_at
    FROM audit_events e JOIN projects place ON place.id = e.project_id JOIN projects p USING (organization_id)
    WHERE e.event = 'member.role_changed' OR (e.event IN ('team.role_set', 'team.role_removed') AND p.id = place.id)
  ) held (project_id, user_id, rank, until)
  UNION ALL
  SELECT p.id, 'key:' || k.id, coalesce(k.lowered_from, k.role), nullif(k.scope_ids, '{}'),
    least(k.revoked_at, k.expires_at, now())
  FROM api_keys k JOIN projects p ON p.id = k.project_id
    OR (k.scope_type = 'organization' AND p.organization_id = k.organization_id AND (p.env = 'prod') = k.live);

CREATE VIEW password_holders AS
  SELECT password_id, actor FROM password_showings
  UNION ALL
  SELECT p.id, e.actor FROM earlier_readers e
  JOIN routes r ON r.project_id = e.project_id AND (e.owner_ids IS NULL OR r.owner_id = ANY (e.owner_ids))
  JOIN route_passwords p ON p.route_id = r.id AND p.created_at <= e.until
  WHERE e.role = 'admin' OR p.role IN ('read', e.role);

CREATE FUNCTION name_of_actor(actor text) RETURNS text LANGUAGE plpgsql STABLE AS $$
DECLARE
  wanted text := split_part(actor, ':', 2);
BEGIN
  CASE split_part(actor, ':', 1)
    WHEN 'user' THEN RETURN (SELECT email FROM users WHERE id = wanted::uuid);
    WHEN 'key' THEN RETURN (
      SELECT k.name || ' (key' || coalesce(' of ' || u.email, '') || ')'
      FROM api_keys k LEFT JOIN users u ON u.id = k.created_by WHERE k.id = wanted::uuid);
    WHEN 'token' THEN RETURN (SELECT name || ' (token)' FROM data_tokens WHERE id = wanted::uuid);
    ELSE RETURN actor;
  END CASE;
END $$;

-- Earlier events stay as they are, and are named when they are read.
ALTER TABLE audit_events ADD actor_name text;
CREATE FUNCTION name_event_actor() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
  NEW.actor_name := name_of_actor(NEW.actor);
  RETURN NEW;
END $$;
CREATE TRIGGER name_actor BEFORE INSERT ON audit_events FOR EACH ROW EXECUTE FUNCTION name_event_actor();
CREATE INDEX audit_events_changes ON audit_events (project_id, id) WHERE event <> 'data_api.query.executed';
`;
