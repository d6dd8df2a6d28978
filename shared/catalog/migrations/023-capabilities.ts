export const capabilities = `
ALTER TABLE servers ADD lacks text[] NOT NULL DEFAULT '{}';
ALTER TABLE databases ADD extensions text[] NOT NULL DEFAULT '{}';
`;
