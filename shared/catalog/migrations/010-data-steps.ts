export const dataSteps = `
CREATE TABLE workspace_migrations (
  workspace_id uuid NOT NULL REFERENCES workspaces ON DELETE CASCADE,
  position bigint NOT NULL,
  history_table text NOT NULL,
  statement text NOT NULL,
  client text,
  statement_number int NOT NULL,
  only_read text,
  version int,
  PRIMARY KEY (workspace_id, position)
);
CREATE INDEX ON workspace_migrations (client, position);
CREATE INDEX ON workspace_changes ((facts->>'client'), position) WHERE state = 'undecided';
CREATE INDEX ON workspace_changes (workspace_id) WHERE statement ~* '^create';

ALTER TABLE routes ADD captured boolean NOT NULL DEFAULT false;
`;
