export const cappedRoutes = `
-- So that the sweep for quotas reads no route that has no cap.
CREATE INDEX ON routes (owner_id) WHERE over_quota OR coalesce((settings ->> 'max_storage_mb')::int, 0) > 0;
-- Else the planner takes a third of them for capped, and reads them all.
CREATE STATISTICS routes_cap ON (coalesce((settings ->> 'max_storage_mb')::int, 0)) FROM routes;
ANALYZE routes;
`;
