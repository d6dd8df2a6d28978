import { sql } from 'kysely';
import type { Sweep } from '../jobs/job.js';

const EVERY_MS = 10 * 60_000;
/** A proxy that comes back after longer than this might have one batch counted twice. */
const WRITER_LIFE = '7 days';

/** Holds each tenant's log to its age and size, one tenant at a time so that no delete is large. */
export const trimLogs: Sweep = {
  name: 'trim-query-logs',
  everyMs: EVERY_MS,
  async run({ catalog, config, checkpoint }): Promise<void> {
    const oldest = sql<Date>`now() - make_interval(days => ${config.queryLogDays})`;
    const { rows } = await sql<{ tenant_id: string; gone: boolean }>`
      SELECT tenant_id, tenants.id IS NULL AS gone
      FROM query_counters LEFT JOIN tenants ON tenants.id = tenant_id
      GROUP BY tenant_id, tenants.id
      HAVING tenants.id IS NULL
        OR EXISTS (SELECT FROM query_logs WHERE tenant_id = query_counters.tenant_id AND created_at < ${oldest})
        OR (sum(total - sampled_out - dropped) > ${config.queryLogEntries}
          AND max(last_query_at) > now() - interval '1 day')`.execute(catalog);
    for (const { tenant_id, gone } of rows) {
      checkpoint();
      const logs = catalog.deleteFrom('query_logs').where('tenant_id', '=', tenant_id);
      if (gone) {
        await logs.execute();
        await catalog.deleteFrom('query_traffic').where('tenant_id', '=', tenant_id).execute();
        await catalog.deleteFrom('query_counters').where('tenant_id', '=', tenant_id).execute();
        continue;
      }
      await logs.where('created_at', '<', oldest).execute();
      const firstSurplus = sql`SELECT created_at, id FROM query_logs WHERE tenant_id = ${tenant_id}
        ORDER BY created_at DESC, id DESC OFFSET ${config.queryLogEntries} LIMIT 1`;
      await logs.where(sql<boolean>`(created_at, id) <= (${firstSurplus})`).execute();
    }
    await catalog
      .deleteFrom('query_log_writers')
      .where('written_at', '<', sql<Date>`now() - ${WRITER_LIFE}::interval`)
      .execute();
  },
};
