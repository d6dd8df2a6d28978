import { sql } from 'kysely';
import { z } from 'zod';
import { timestamp, word } from '../http/fields.js';
import { route } from '../http/route.js';
import { requireTenant } from '../tenants/store.js';

const SPANS = {
  '1h': { seconds: 60, steps: 60 },
  '24h': { seconds: 3600, steps: 24 },
  '7d': { seconds: 3600, steps: 168 },
};

const point = z.object({
  starts_at: timestamp,
  queries: z.number(),
  failed: z.number(),
  avg_duration_ms: z.number().nullable().describe('Null where nothing ran'),
});

export const readTraffic = route({
  method: 'get',
  path: '/tenants/{id}/traffic',
  summary: "Read a tenant's statement counts and latency, by the minute or the hour",
  reach: 'tenant',
  query: z.object({ since: word(['1h', '24h', '7d']).default('1h') }),
  reply: z.object({ step_seconds: z.number(), points: z.array(point).describe('Oldest first, with no gaps') }),
  async handle(request) {
    const tenant = await requireTenant(request, request.params.id);
    const { seconds, steps } = SPANS[request.query.since];
    const { rows } = await sql<z.infer<typeof point>>`
      SELECT at AS starts_at, coalesce(total, 0) AS queries, coalesce(failed, 0) AS failed,
        round(duration_ms * 1000 / nullif(total, 0)) / 1000 AS avg_duration_ms
      FROM generate_series(0, ${steps - 1}::int) ago
      CROSS JOIN to_timestamp((floor(extract(epoch FROM now()) / ${seconds}) - ago) * ${seconds}) at
      LEFT JOIN query_traffic ON tenant_id = ${tenant.id} AND step_seconds = ${seconds} AND starts_at = at
      ORDER BY at`.execute(request.services.catalog);
    return { step_seconds: seconds, points: rows };
  },
});
