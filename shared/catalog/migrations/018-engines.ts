/** The default stays, for nodes of the release before that are still running. */
export const engines = `
ALTER TABLE servers ADD engine text NOT NULL DEFAULT 'postgres';
ALTER TABLE workspaces ADD engine text NOT NULL DEFAULT 'postgres';
CREATE TRIGGER announce_engine AFTER INSERT ON workspaces
  FOR EACH ROW EXECUTE FUNCTION announce_change('engine', 'engine');
ALTER TABLE backups ADD engine text NOT NULL DEFAULT 'postgres';
`;
