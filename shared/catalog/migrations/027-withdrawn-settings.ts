export const withdrawnSettings = `
ALTER TABLE withdrawals ADD undecided_settings text[] NOT NULL DEFAULT '{}';
`;
