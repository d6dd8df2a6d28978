export const verifications = `
CREATE TABLE backup_verifications (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  backup_id uuid NOT NULL REFERENCES backups ON DELETE CASCADE,
  route_id uuid NOT NULL REFERENCES routes ON DELETE CASCADE,
  key text NOT NULL,
  version int,
  status text NOT NULL CHECK (status IN ('queued', 'running', 'finished')),
  manual boolean NOT NULL,
  error text,
  queued_at timestamptz NOT NULL DEFAULT now(),
  started_at timestamptz,
  finished_at timestamptz,
  UNIQUE (backup_id, route_id)
);
CREATE INDEX ON backup_verifications (route_id, finished_at);
CREATE INDEX ON backup_verifications (finished_at);
CREATE INDEX ON backup_verifications (queued_at) WHERE status <> 'finished';

ALTER TABLE restores ADD warnings text[] NOT NULL DEFAULT '{}';
`;
