export const loads = `
ALTER TABLE restores ADD sealed_source text, DROP CONSTRAINT restores_kind_check,
  ADD CHECK (kind IN ('rollback', 'recovery', 'undo', 'load'));
`;
