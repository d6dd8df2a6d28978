import { sql } from 'kysely';
import type { Catalog, Tables } from '../../shared/catalog/catalog.js';

export type Counters = Omit<Tables['query_counters'], 'last_incomplete_at' | 'last_query_at'>;
export type LogEntry = Omit<Tables['query_logs'], 'id' | 'created_at'> & { at: number };

/** What one proxy process has seen since its last write. */
export interface Batch {
  writerId: string;
  number: number;
  counters: Counters[];
  entries: LogEntry[];
}

/** One statement, so all or nothing. A batch that has arrived before changes nothing. */
export async function writeBatch(catalog: Catalog, { writerId, number, counters, entries }: Batch): Promise<void> {
  await sql`
    WITH fresh AS (
      INSERT INTO query_log_writers AS writer (id, last_batch) VALUES (${writerId}, ${number})
      ON CONFLICT (id) DO UPDATE SET last_batch = excluded.last_batch, written_at = now()
      WHERE writer.last_batch < excluded.last_batch
      RETURNING id
    ), logged AS (
      INSERT INTO query_logs (tenant_id, created_at, database, source, query, duration_ms, slow, sqlstate)
      SELECT tenant_id, to_timestamp(at / 1000), database, source, query, duration_ms, slow, sqlstate
      FROM json_to_recordset(${JSON.stringify(entries)}) AS entry (tenant_id uuid, at float8, database text,
        source text, query text, duration_ms float8, slow boolean, sqlstate text)
      WHERE EXISTS (SELECT FROM fresh)
    ), added AS (
      SELECT * FROM json_to_recordset(${JSON.stringify(counters)}) AS added (tenant_id uuid, source text, total bigint,
        failed bigint, slow bigint, duration_ms float8, sampled_out bigint, dropped bigint)
      WHERE EXISTS (SELECT FROM fresh)
    ), charted AS (
      INSERT INTO query_traffic AS old
      SELECT tenant_id, seconds, step % slots, to_timestamp(step * seconds), sum(total), sum(failed), sum(duration_ms)
      FROM added, (VALUES (60, 60), (3600, 168)) ring (seconds, slots), floor(extract(epoch FROM now()) / seconds) step
      GROUP BY 1, 2, 3, 4 ORDER BY 1, 2
      ON CONFLICT (tenant_id, step_seconds, slot) DO UPDATE SET
        starts_at = excluded.starts_at,
        total = excluded.total + CASE old.starts_at WHEN excluded.starts_at THEN old.total ELSE 0 END,
        failed = excluded.failed + CASE old.starts_at WHEN excluded.starts_at THEN old.failed ELSE 0 END,
        duration_ms = excluded.duration_ms + CASE old.starts_at WHEN excluded.starts_at THEN old.duration_ms ELSE 0 END
    ), used AS (
      INSERT INTO tenant_usage AS old (tenant_id, day, project_id, tenant_name, queries, duration_ms)
      SELECT id, (now() AT TIME ZONE 'UTC')::date, project_id, name, sum(total), sum(duration_ms)
      FROM added JOIN tenants ON id = tenant_id GROUP BY id ORDER BY id
      ON CONFLICT (tenant_id, day) DO UPDATE SET
        queries = old.queries + excluded.queries, duration_ms = old.duration_ms + excluded.duration_ms
    )
    INSERT INTO query_counters AS sum
    SELECT added.*, CASE WHEN sampled_out + dropped > 0 THEN now() END, now()
    FROM added
    -- Every writer locks in one order, so two cannot deadlock.
    ORDER BY tenant_id, source
    ON CONFLICT (tenant_id, source) DO UPDATE SET
      total = sum.total + excluded.total,
      failed = sum.failed + excluded.failed,
      slow = sum.slow + excluded.slow,
      duration_ms = sum.duration_ms + excluded.duration_ms,
      sampled_out = sum.sampled_out + excluded.sampled_out,
      dropped = sum.dropped + excluded.dropped,
      last_incomplete_at = coalesce(excluded.last_incomplete_at, sum.last_incomplete_at),
      last_query_at = excluded.last_query_at`.execute(catalog);
}
