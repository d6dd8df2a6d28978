/** The default stays, for nodes of the release before that are still running. */
export const engines = `
ALTER TABLE servers ADD engine text NOT NULL DEFAULT 'postgres';
ALTER TABLE workspaces ADD engine text NOT NULL DEFAULT 'postgres';
ALTER TABLE backups ADD engine text NOT NULL DEFAULT 'postgres';
`;
