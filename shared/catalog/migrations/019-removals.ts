export const removals = `
ALTER TABLE backups
  DROP CONSTRAINT backups_type_check,
  ADD CONSTRAINT backups_type_check
    CHECK (type IN ('manual', 'daily', 'pre_rollback', 'pre_deploy', 'pre_removal', 'operator'));
CREATE INDEX ON databases (name);
`;
