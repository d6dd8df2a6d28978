export const proxies = `
CREATE TABLE certificate_authority (
  certificate text NOT NULL,
  sealed_key text NOT NULL,
  created_at timestamptz NOT NULL DEFAULT now()
);
CREATE UNIQUE INDEX certificate_authority_is_one_row ON certificate_authority ((true));

CREATE TABLE proxy_nodes (
  id uuid PRIMARY KEY,
  home_id text NOT NULL,
  beat bigint NOT NULL,
  session_pid int NOT NULL,
  claims jsonb NOT NULL
);
`;
