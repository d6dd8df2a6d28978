export const capturedStatements = `
CREATE SEQUENCE capture_order;
CREATE TABLE captured_statements (
  workspace_id uuid NOT NULL REFERENCES workspaces ON DELETE CASCADE,
  client text NOT NULL,
  number int NOT NULL,
  statement text NOT NULL,
  settings jsonb NOT NULL,
  context jsonb NOT NULL,
  connection_id bigint NOT NULL,
  committed boolean NOT NULL DEFAULT false,
  turn bigint NOT NULL DEFAULT nextval('capture_order'),
  PRIMARY KEY (client, number)
);
CREATE INDEX ON captured_statements (workspace_id, turn, number);
CREATE INDEX ON captured_statements (client, number) WHERE NOT committed;
`;
