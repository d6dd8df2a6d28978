import { sql } from 'kysely';
import { z } from 'zod';
import { SERVING_STATUSES, type Tenant } from '../../shared/catalog/tables/core.js';
import { flag, word } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { reachableIds } from '../http/reach.js';
import { type Caller, route } from '../http/route.js';
import { createTenant } from './create.js';
import { describeTenant, summarize, tenantDetail, tenantSummary } from './describe.js';
import { blueprintName, newTenant, TENANT_STATUSES } from './fields.js';
import { databasesOfTenant, type RoutedTenantDatabase, requireTenant } from './store.js';

export const postTenant = route({
  method: 'post',
  path: '/tenants',
  summary: 'Create a tenant',
  status: 201,
  body: newTenant,
  reply: tenantDetail.extend({ warnings: z.array(z.string()).optional() }),
  async handle(request) {
    const { warnings, ...tenant } = await createTenant(request.services, request, request.project, request.body);
    const detail = await describeTenant(request.services, tenant, whileServing(tenant, request.caller));
    return warnings.length > 0 ? { ...detail, warnings } : detail;
  },
});

export const getTenant = route({
  method: 'get',
  path: '/tenants/{id}',
  summary: 'Read a tenant, with its connections',
  reach: 'tenant',
  reply: tenantDetail,
  async handle(request) {
    const tenant = await requireTenant(request, request.params.id);
    return describeTenant(request.services, tenant, whileServing(tenant, request.caller));
  },
});

const SIZE = sql<number>`(SELECT coalesce(sum(size_bytes), 0)::bigint
  FROM routes JOIN databases ON databases.id = database_id WHERE routes.owner_id = tenants.id)`;
const LOAD = sql<number>`(SELECT round(coalesce(sum(duration_ms), 0)) / 1000 FROM query_traffic
  WHERE tenant_id = tenants.id AND step_seconds = 3600 AND starts_at > now() - interval '24 hours')`;

export const listTenants = route({
  method: 'get',
  path: '/tenants',
  summary: 'List tenants',
  reach: 'tenant',
  query: pageQuery.extend({
    include_deleted: flag.default(false),
    status: word(TENANT_STATUSES).optional(),
    blueprint: blueprintName.optional(),
    search: z.string().trim().toLowerCase().max(100).optional().describe('A part of the tenant id'),
    sort: word(['id', 'size', 'load']).default('id').describe('By size and by load, the largest come first'),
  }),
  reply: pageReply.extend({
    tenants: z.array(tenantSummary.extend({ load: z.number().describe('Seconds of queries in the last 24 hours') })),
  }),
  async handle({ services, project, caller, query }) {
    const { status, blueprint, search } = query;
    const ids = reachableIds(caller, 'tenant');
    const measured = services.catalog
      .selectFrom('tenants')
      .selectAll()
      .select([SIZE.as('size'), LOAD.as('load')]);
    let tenants = services.catalog.selectFrom(measured.as('tenant')).selectAll().where('project_id', '=', project.id);
    if (ids) tenants = tenants.where(sql<boolean>`id = ANY(${ids})`);
    if (status) tenants = tenants.where('status', '=', status);
    else if (!query.include_deleted) tenants = tenants.where('status', 'not in', ['deleted', 'partially_deleted']);
    if (search) tenants = tenants.where(sql<boolean>`strpos(name, ${search}) > 0`);
    if (blueprint) {
      const users = services.catalog
        .selectFrom('tenant_databases')
        .innerJoin('workspaces', 'workspaces.id', 'workspace_id')
        .select('tenant_id')
        .where('workspaces.project_id', '=', project.id)
        .where('workspaces.name', '=', blueprint);
      tenants = tenants.where('id', 'in', users);
    }
    const { rows, page } = await (query.sort === 'id'
      ? paginate(tenants, query, ['name'])
      : paginate(tenants, query, [query.sort, 'name'], 'desc'));
    const databases = new Map(rows.map(({ id }): [string, RoutedTenantDatabase[]] => [id, []]));
    for (const database of await databasesOfTenant(services.catalog, [...databases.keys()])) {
      databases.get(database.tenant_id)?.push(database);
    }
    const listed = rows.map((row) => ({ ...summarize(services, row, databases.get(row.id) ?? []), load: row.load }));
    return { tenants: listed, ...page };
  },
});

function whileServing(tenant: Tenant, caller: Caller): Caller | undefined {
  return SERVING_STATUSES.includes(tenant.status) ? caller : undefined;
}
