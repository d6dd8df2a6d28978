import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog, Tables } from '../../shared/catalog/catalog.js';
import { allEngines } from '../engine.js';
import { timestamp, word } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { route } from '../http/route.js';
import { sizeOf } from '../servers/databases.js';
import { databaseOfRoute } from '../servers/store.js';
import type { Services } from '../services.js';
import { requireTenant } from '../tenants/store.js';

const HOURS = { '1h': 1, '24h': 24, '7d': 7 * 24, '30d': 30 * 24 };

const readLogs = route({
  method: 'get',
  path: '/tenants/{id}/logs',
  summary: "List a tenant's statements, newest first",
  reach: 'tenant',
  query: pageQuery.extend({
    limit: z.coerce.number().int().min(1).max(1000).default(50),
    offset: z.coerce.number().int().min(0).default(0),
    type: word(['error', 'slow']).optional(),
    search: z.string().max(1000).optional(),
    source: word(['proxy', 'api']).optional(),
    since: word(['1h', '24h', '7d', '30d']).optional(),
  }),
  reply: pageReply.extend({
    logs: z.array(
      z.object({
        query: z.string(),
        database: z.string(),
        source: z.enum(['proxy', 'api']),
        success: z.boolean(),
        sqlstate: z.string().nullable(),
        error_name: z.string().optional().describe("The engine's name for the code, such as undefined_table"),
        slow: z.boolean(),
        duration_ms: z.number(),
        created_at: timestamp,
      }),
    ),
    has_more: z.boolean(),
    sampled: z.boolean(),
  }),
  async handle(request) {
    const { catalog, config } = request.services;
    const { offset, type, search, source, since } = request.query;
    const tenant = await requireTenant(request, request.params.id);
    const hours = Math.min(since ? HOURS[since] : Number.POSITIVE_INFINITY, config.queryLogDays * 24);
    const from = new Date(Date.now() - hours * 3_600_000);
    let entries = catalog
      .selectFrom('query_logs')
      .select(['query', 'database', 'source', 'sqlstate', 'slow', 'duration_ms', 'created_at'])
      .where('tenant_id', '=', tenant.id)
      .where('created_at', '>=', from);
    if (type === 'error') entries = entries.where('sqlstate', 'is not', null);
    if (type === 'slow') entries = entries.where('slow', '=', true);
    if (source) entries = entries.where('source', '=', source);
    if (search) entries = entries.where(sql<boolean>`strpos(lower(query), lower(${search})) > 0`);
    const rest = request.query.cursor ? entries : entries.offset(offset);
    const { rows, page } = await paginate(rest, request.query, ['created_at', 'id'], 'desc');
    const logs = rows.map((entry) => ({
      ...entry,
      success: entry.sqlstate === null,
      error_name: entry.sqlstate === null ? undefined : errorName(entry.sqlstate),
    }));
    const counters = await countersOf(catalog, tenant.id);
    const sampled = counters.some(({ last_incomplete_at: at }) => at !== null && at >= from);
    return { logs, ...page, has_more: page.pagination.has_more, sampled };
  },
});

const readMetrics = route({
  method: 'get',
  path: '/tenants/{id}/metrics',
  summary: "Read a tenant's exact totals",
  reach: 'tenant',
  reply: z.object({
    tenant_id: z.string(),
    total_queries: z.number(),
    successful: z.number(),
    failed: z.number(),
    by_source: z.object({ proxy: z.number(), api: z.number() }),
    avg_duration_ms: z.number(),
    slow_queries: z.number(),
    storage_bytes: z.number(),
    logs_sampled_out: z.number(),
    logs_dropped: z.number(),
  }),
  async handle(request) {
    const { catalog } = request.services;
    const tenant = await requireTenant(request, request.params.id);
    const counters = await countersOf(catalog, tenant.id);
    const sum = (field: 'total' | 'failed' | 'slow' | 'duration_ms' | 'sampled_out' | 'dropped'): number =>
      counters.reduce((total, counter) => total + counter[field], 0);
    const from = (source: string): number => counters.find((counter) => counter.source === source)?.total ?? 0;
    return {
      tenant_id: tenant.name,
      total_queries: sum('total'),
      successful: sum('total') - sum('failed'),
      failed: sum('failed'),
      by_source: { proxy: from('proxy'), api: from('api') },
      avg_duration_ms: Math.round((sum('duration_ms') / (sum('total') || 1)) * 1000) / 1000,
      slow_queries: sum('slow'),
      storage_bytes: await storageBytes(request.services, tenant.id),
      logs_sampled_out: sum('sampled_out'),
      logs_dropped: sum('dropped'),
    };
  },
});

export const logRoutes = [readLogs, readMetrics];

function errorName(code: string): string | undefined {
  return allEngines()
    .map(({ queries }) => queries.errorName(code))
    .find(Boolean);
}

function countersOf(catalog: Catalog, tenantId: string): Promise<Tables['query_counters'][]> {
  return catalog.selectFrom('query_counters').selectAll().where('tenant_id', '=', tenantId).execute();
}

/** Measured now; for a server that does not answer, as last measured. */
async function storageBytes(services: Services, tenantId: string): Promise<number> {
  const provisioned = services.catalog.selectFrom('routes').select('id').where('database_id', 'is not', null);
  let total = 0;
  for (const { id } of await provisioned.where('owner_id', '=', tenantId).execute()) {
    const database = await databaseOfRoute(services.catalog, id);
    total += (await sizeOf(services, database).catch(() => null)) ?? database.size_bytes ?? 0;
  }
  return total;
}
