export const branches = `
CREATE TABLE branches (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  project_id text NOT NULL REFERENCES projects,
  name text NOT NULL,
  status text NOT NULL CHECK (status IN ('creating', 'active', 'resetting', 'failed')),
  source jsonb,
  source_route_id uuid REFERENCES routes ON DELETE SET NULL,
  schema_only boolean NOT NULL DEFAULT false,
  lifespan text NOT NULL,
  expires_at timestamptz,
  last_error text,
  storage_bytes bigint NOT NULL DEFAULT 0,
  measured_commits bigint,
  created_at timestamptz NOT NULL DEFAULT now(),
  UNIQUE (project_id, name)
);
CREATE INDEX ON branches (source_route_id);
CREATE INDEX ON branches (expires_at) WHERE expires_at IS NOT NULL;
`;
