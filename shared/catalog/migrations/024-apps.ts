export const apps = `
CREATE TABLE oauth_clients (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  name text NOT NULL,
  redirect_uris text[] NOT NULL,
  unused_from text,
  expires_at timestamptz NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX ON oauth_clients (unused_from, created_at) WHERE unused_from IS NOT NULL;
CREATE INDEX ON oauth_clients (expires_at);

ALTER TABLE api_keys ADD oauth_scopes text[];

CREATE TABLE oauth_tokens (
  hash text PRIMARY KEY,
  kind text NOT NULL CHECK (kind IN ('code', 'access', 'refresh')),
  key_id uuid NOT NULL REFERENCES api_keys ON DELETE CASCADE,
  client_id uuid NOT NULL REFERENCES oauth_clients ON DELETE CASCADE,
  scopes text[] NOT NULL,
  redirect_uri text,
  code_challenge text,
  used_at timestamptz,
  expires_at timestamptz NOT NULL
);
CREATE INDEX ON oauth_tokens (key_id, kind);
CREATE INDEX ON oauth_tokens (client_id);
CREATE INDEX ON oauth_tokens (expires_at);

CREATE TABLE stored_results (
  id uuid PRIMARY KEY DEFAULT gen_random_uuid(),
  project_id text NOT NULL REFERENCES projects ON DELETE CASCADE,
  actor text NOT NULL,
  location text NOT NULL,
  home_id text,
  size_bytes bigint NOT NULL DEFAULT 0,
  expires_at timestamptz NOT NULL
);
CREATE INDEX ON stored_results (project_id);
`;
