/** What each tenant used, by the day in UTC. Proxies add the queries as they write their logs. */

import { sql } from 'kysely';
import { z } from 'zod';
import { USAGE_COLUMNS, usageCsv } from '../../shared/client/usage.js';
import { word } from '../http/fields.js';
import { invalidInput } from '../http/input.js';
import { reachableIds } from '../http/reach.js';
import { route } from '../http/route.js';
import type { Sweep } from '../jobs/job.js';

const KEPT_DAYS = 400;
const TODAY = sql`(now() AT TIME ZONE 'UTC')::date`;
const SIZES_NOW = sql`(
  SELECT tenants.id AS tenant_id, ${TODAY} AS day, tenants.project_id, tenants.name AS tenant_name,
    0 AS queries, 0 AS duration_ms, coalesce(sum(size_bytes), 0)::bigint AS storage_bytes
  FROM tenants JOIN routes ON routes.owner_id = tenants.id JOIN databases ON databases.id = database_id
  GROUP BY tenants.id, tenants.project_id)`;

export const recordStorage: Sweep = {
  name: 'usage.storage',
  everyMs: 60_000,
  async run({ catalog }): Promise<void> {
    await sql`
      INSERT INTO tenant_usage AS old SELECT * FROM ${SIZES_NOW} size
      WHERE NOT EXISTS (SELECT FROM tenant_usage known
        WHERE (known.tenant_id, known.day) = (size.tenant_id, size.day) AND known.storage_bytes >= size.storage_bytes)
      -- The proxies lock in this order too.
      ORDER BY tenant_id
      ON CONFLICT (tenant_id, day) DO UPDATE SET storage_bytes = greatest(old.storage_bytes, excluded.storage_bytes)`.execute(
      catalog,
    );
  },
};

export const trimUsage: Sweep = {
  name: 'usage.trim',
  everyMs: 3_600_000,
  async run({ catalog }): Promise<void> {
    await sql`DELETE FROM tenant_usage WHERE day < ${TODAY} - ${KEPT_DAYS}::int`.execute(catalog);
  },
};

const usageRow = z.object({
  tenant_id: z.string(),
  queries: z.number(),
  query_seconds: z.number(),
  storage_bytes: z.number().describe('The largest of the sizes noted in the period, once a minute'),
});

const day = z
  .string()
  .trim()
  .pipe(z.iso.date('must be a day such as 2030-01-31').refine((text) => text >= '2000', 'must not lie before 2000'));

export const readUsage = route({
  method: 'get',
  path: '/usage',
  summary: 'Read what each tenant used in a period, deleted ones too',
  reach: 'tenant',
  query: z.object({
    from: day.optional().describe('The first day, in UTC. By default the first of the month in which it ends'),
    to: day.optional().describe('The last day, which counts too. By default today'),
    sort: word(USAGE_COLUMNS).default('tenant_id').describe('Figures go from the largest down'),
    format: word(['json', 'csv']).default('json'),
  }),
  reply: z.object({ from: z.string(), to: z.string(), count: z.number(), usage: z.array(usageRow) }),
  async handle({ services, project, caller, query }) {
    const { to = new Date().toISOString().slice(0, 10), from = `${to.slice(0, 8)}01`, sort } = query;
    if (from > to) throw invalidInput({ path: ['from'], message: `must not lie after ${to}, the last day` });
    const ids = reachableIds(caller, 'tenant') ?? null;
    const { rows: usage } = await sql<z.infer<typeof usageRow>>`
      SELECT tenant_name AS tenant_id, sum(queries)::bigint AS queries, round(sum(duration_ms)) / 1000 AS query_seconds,
        max(storage_bytes) AS storage_bytes
      FROM (TABLE tenant_usage UNION ALL ${SIZES_NOW}) used
      WHERE project_id = ${project.id} AND day BETWEEN ${from} AND ${to} AND coalesce(tenant_id = ANY(${ids}), true)
      GROUP BY tenant_name ORDER BY ${sql.id(sort)} ${sql.raw(sort === 'tenant_id' ? 'ASC' : 'DESC')}, 1`.execute(
      services.catalog,
    );
    if (query.format === 'json') return { from, to, count: usage.length, usage };
    const headers = {
      'content-type': 'text/csv; charset=utf-8',
      'content-disposition': `attachment; filename="usage-${from}-${to}.csv"`,
    };
    return new Response(usageCsv(usage), { headers });
  },
});
