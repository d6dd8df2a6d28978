export const branchEngines = `
ALTER TABLE branches ADD engine text NOT NULL DEFAULT 'postgres';
`;
