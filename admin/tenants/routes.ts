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

export const listTenants = route({
  method: 'get',
  path: '/tenants',
  summary: 'List tenants, by id',
  reach: 'tenant',
  query: pageQuery.extend({
    include_deleted: flag.default(false),
    status: word(TENANT_STATUSES).optional(),
    blueprint: blueprintName.optional(),
    search: z.string().trim().toLowerCase().max(100).optional().describe('A part of the tenant id'),
  }),
  reply: pageReply.extend({ tenants: z.array(tenantSummary) }),
  async handle({ services, project, caller, query }) {
    const { status, blueprint, search } = query;
    const ids = reachableIds(caller, 'tenant');
    let tenants = services.catalog.selectFrom('tenants').selectAll().where('project_id', '=', project.id);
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
    const { rows, page } = await paginate(tenants, query, ['name']);
    const databases = new Map(rows.map(({ id }): [string, RoutedTenantDatabase[]] => [id, []]));
    for (const database of await databasesOfTenant(services.catalog, [...databases.keys()])) {
      databases.get(database.tenant_id)?.push(database);
    }
    return { tenants: rows.map((tenant) => summarize(services, tenant, databases.get(tenant.id) ?? [])), ...page };
  },
});

function whileServing(tenant: Tenant, caller: Caller): Caller | undefined {
  return SERVING_STATUSES.includes(tenant.status) ? caller : undefined;
}
