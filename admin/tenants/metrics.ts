import { sql } from 'kysely';
import { catalogGauge } from '../jobs/catalog-gauge.js';
import type { Services } from '../services.js';

export function registerMetrics(services: Services): void {
  catalogGauge(
    services,
    'tenantry_moves_failed',
    'Databases whose move failed in the last day, and that have not moved since',
    sql`SELECT count(*) AS value FROM failed_moves JOIN routes USING (database_id)
      WHERE failed_at > now() - interval '1 day'`,
    [],
  );
  catalogGauge(
    services,
    'tenantry_databases_over_quota',
    'Databases that refuse new data, being over max_storage_mb or the quota of branches',
    sql`SELECT kind, count(id) AS value FROM unnest(ARRAY['tenant', 'workspace', 'branch']) kind
      LEFT JOIN (SELECT id, kind FROM routes WHERE over_quota) full_up USING (kind) GROUP BY kind`,
  );
}
