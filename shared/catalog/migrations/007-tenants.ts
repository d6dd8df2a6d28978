export const tenants = `
CREATE TABLE moves (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  owner_id uuid NOT NULL UNIQUE,
  route_id uuid NOT NULL REFERENCES routes ON DELETE CASCADE,
  source_id uuid NOT NULL,
  target_id uuid,
  target_server_id uuid NOT NULL,
  reverts text[] NOT NULL DEFAULT '{}',
  created_at timestamptz NOT NULL DEFAULT now()
);

CREATE TABLE failed_moves (
  database_id uuid PRIMARY KEY REFERENCES databases ON DELETE CASCADE,
  reason text NOT NULL,
  failed_at timestamptz NOT NULL DEFAULT now()
);
`;
