export const servers = `
ALTER TABLE servers
  ADD holds_catalog boolean NOT NULL DEFAULT false,
  ADD outage text,
  ADD evacuated_at timestamptz,
  ADD fenced boolean NOT NULL DEFAULT false;
UPDATE servers SET holds_catalog = is_first, outage = CASE WHEN NOT reachable THEN 'down' END;
`;
