export const fingerprints = `
ALTER TABLE route_passwords ADD fingerprint text;
CREATE INDEX ON route_passwords (fingerprint);
CREATE INDEX ON routes (name);
CREATE INDEX ON tenants (name);
`;
