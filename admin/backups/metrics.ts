import { sql } from 'kysely';
import { FAILING } from '../backup-store/verifications.js';
import { catalogGauge } from '../jobs/catalog-gauge.js';
import type { Services } from '../services.js';
import { OWNERS } from './taking/schedule.js';

export function registerMetrics(services: Services): void {
  catalogGauge(
    services,
    'tenantry_backup_age_seconds',
    'The longest that a tenant, workspace, branch or the catalog has gone without a good backup',
    sql`SELECT kind, extract(epoch FROM now() - min(coalesce(newest, created_at)))::float8 AS value
      FROM ${OWNERS} owner LEFT JOIN (
        SELECT owner_id, max(taken_at) AS newest FROM backups WHERE status = 'completed' GROUP BY owner_id
      ) good USING (owner_id) GROUP BY kind`,
  );
  catalogGauge(
    services,
    'tenantry_backup_failures',
    'Backups that failed in the last day, and WAL archives that are failing now',
    sql`SELECT kind, count(*) AS value FROM backups WHERE status = 'failed' GROUP BY kind
      UNION ALL SELECT 'archive', count(*) FROM wal_archives WHERE ended_at IS NULL AND error IS NOT NULL`,
  );
  catalogGauge(
    services,
    'tenantry_backup_verify_failures',
    'Databases whose last trial restore of a backup failed',
    sql`SELECT kind, count(failing.id) AS value FROM unnest(ARRAY['tenant', 'workspace', 'branch']) kind
      LEFT JOIN ${FAILING} failing USING (kind) GROUP BY kind`,
  );
}
