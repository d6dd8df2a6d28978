import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { routeName } from '../../shared/catalog/names.js';
import { SERVING_STATUSES } from '../../shared/catalog/tables/core.js';
import { DEFAULT_ENGINE } from '../../shared/engines/index.js';
import { ApiError } from '../../shared/errors.js';
import { blueprintState } from '../blueprints/state.js';
import { requireWorkspace } from '../blueprints/workspace-store.js';
import { requireBranch } from '../branches/store.js';
import type { Query, QueryReply, ResultShape } from '../engine/queries.js';
import { engineOf } from '../engine.js';
import { timestamp, word } from '../http/fields.js';
import { type ProjectRequest, route } from '../http/route.js';
import { requireTenant } from '../tenants/store.js';
import { queryAllTenants, requireBlueprint } from './fan-out.js';
import { paramsOf, resultSchema, rowModeField, statementFields } from './fields.js';
import { runOrStore, type StoredReply } from './overflow.js';
import { newBudget, rawReply } from './reply.js';

const sqlBody = z.object({ ...statementFields, row_mode: rowModeField });
const tenantSqlBody = sqlBody.extend({ blueprint: z.string().trim().min(1) });
const overflowField = {
  overflow: word(['truncate', 'url']).optional().describe('With `url`, a result over the limits is stored, not cut'),
};
type Overflow = { overflow?: 'truncate' | 'url' };
type SqlRequest = ProjectRequest<z.infer<typeof sqlBody> & Overflow>;
type TenantSqlRequest = ProjectRequest<z.infer<typeof tenantSqlBody> & Overflow>;

const queryReply = z.object({
  result: resultSchema,
  truncated: z.boolean(),
  truncated_by: z.enum(['rows', 'bytes']).optional(),
  max_rows_limit: z.number(),
});
const tenantReply = queryReply.extend({ tenant: z.string() });
const replyOrUrl = queryReply.extend({
  result: resultSchema.optional().describe('Absent only where `result_url` stands in its place'),
  result_url: z.string().optional().describe('The rows as NDJSON, for the same credential'),
  result_size_bytes: z.number().optional(),
  result_expires_at: timestamp.optional(),
  row_count: z.number().optional(),
  columns: z
    .array(z.object({ name: z.string(), type: z.string() }))
    .optional()
    .describe('Beside `result_url`'),
});
const tenantFailure = z.object({
  tenant: z.string(),
  error: z.string(),
  code: z.string(),
  sqlstate: z.string().optional(),
  errno: z.number().optional(),
  error_name: z.string().optional(),
});

const queryWorkspace = route({
  method: 'post',
  path: '/workspaces/{id}/queries',
  summary: 'Run a query in a workspace',
  role: 'read',
  reach: 'workspace',
  body: sqlBody.extend(overflowField),
  reply: replyOrUrl.extend({
    row_count: z.number(),
    blueprint: z.string().optional(),
    version: z.string().optional(),
    undeployed_changes: z.number().optional(),
  }),
  handle: (request) => runInWorkspace(request, request.params.id).then(rawReply),
});

const queryTenant = route({
  method: 'post',
  path: '/tenants/{id}/query',
  summary: "Run a query in one of a tenant's databases",
  role: 'read',
  reach: 'tenant',
  body: tenantSqlBody.extend(overflowField),
  reply: replyOrUrl.extend({ tenant: z.string() }),
  handle: (request) => runInTenant(request, request.params.id).then(rawReply),
});

const queryBranch = route({
  method: 'post',
  path: '/projects/{id}/branches/{name}/query',
  summary: 'Run a query in a branch',
  role: 'read',
  body: sqlBody.extend(overflowField),
  reply: replyOrUrl.extend({ branch: z.string() }),
  handle: (request) => runInBranch(request, request.params.name).then(rawReply),
});

const adminBody = tenantSqlBody
  .extend({ tenant_id: z.string().trim().min(1).optional(), all_tenants: z.boolean().optional() })
  .refine((body) => (body.tenant_id !== undefined) !== (body.all_tenants === true), {
    error: 'needs either tenant_id or "all_tenants": true',
  });

const queryAcrossTenants = route({
  method: 'post',
  path: '/admin/query',
  summary: 'Run a query in one tenant or in all tenants of a blueprint',
  reach: 'tenant',
  anyAppScope: true,
  body: adminBody,
  reply: tenantReply.partial().extend({
    count: z.number().optional(),
    failed: z.number().optional(),
    results: z.array(z.union([tenantReply, tenantFailure])).optional(),
  }),
  handle: (request) => runAsAdmin(request).then(rawReply),
});

export const queryRoutes = [queryWorkspace, queryTenant, queryBranch, queryAcrossTenants];

function parse({ body, bodyText }: SqlRequest, owner: { engine: string }): Query {
  return engineOf(owner).queries.parse(body.query, paramsOf(body, bodyText));
}

async function run(
  request: SqlRequest,
  database: string,
  owner: { engine: string },
): Promise<QueryReply | StoredReply> {
  const { services, http, project, caller, body } = request;
  const query = parse(request, owner);
  const runAs = (shape: ResultShape): Promise<QueryReply> =>
    query.run(
      { services, response: http.env.outgoing },
      { projectId: project.id, database, grant: caller.grant },
      shape,
    );
  const shape = { rowMode: body.row_mode, budget: newBudget(services, request.maxResultBytes) };
  return body.overflow === 'url' ? runOrStore(request, shape, runAs) : runAs(shape);
}

/** A route that has no database yet gets the default engine, whose gateway says so. */
function findRoute(catalog: Catalog, ownerId: string, name: string): Promise<{ engine: string } | undefined> {
  return catalog
    .selectFrom('routes')
    .leftJoin('databases', 'databases.id', 'routes.database_id')
    .leftJoin('servers', 'servers.id', 'databases.server_id')
    .select((eb) => eb.fn.coalesce('servers.engine', eb.val(DEFAULT_ENGINE.name)).as('engine'))
    .where('routes.owner_id', '=', ownerId)
    .where('routes.name', '=', name)
    .executeTakeFirst();
}

async function runInWorkspace(request: SqlRequest, name: string): Promise<object> {
  const workspace = await requireWorkspace(request, name);
  const ran = await run(request, routeName.workspace(workspace.name), workspace);
  const fields = 'result' in ran ? { ...ran, row_count: ran.result.row_count } : ran;
  if (workspace.mode === 'control') return fields;
  // The SQL is committed, so a failure here must not make the caller run it again.
  const state = await blueprintState(request.services, workspace).catch((error: unknown) => {
    request.services.log.warn({ err: error }, "cannot read a blueprint's state");
  });
  return { ...fields, blueprint: workspace.name, ...state };
}

async function runInBranch(request: SqlRequest, name: string): Promise<object> {
  const branch = await requireBranch(request, name);
  const database = routeName.branch(branch.name);
  const found = await findRoute(request.services.catalog, branch.id, database);
  return { branch: branch.name, ...(await run(request, database, found ?? { engine: DEFAULT_ENGINE.name })) };
}

async function runInTenant(request: TenantSqlRequest, name: string): Promise<object> {
  const { blueprint } = request.body;
  const tenant = await requireTenant(request, name);
  if (!SERVING_STATUSES.includes(tenant.status)) {
    throw new ApiError('conflict', `Tenant "${tenant.name}" is ${tenant.status}; it takes queries again once ready.`);
  }
  const database = routeName.tenant(blueprint, tenant.name);
  const found = await findRoute(request.services.catalog, tenant.id, database);
  if (!found) {
    throw new ApiError('not_found', `Tenant "${tenant.name}" does not use blueprint "${blueprint}"; check the name.`);
  }
  return { tenant: tenant.name, ...(await run(request, database, found)) };
}

async function runAsAdmin(request: ProjectRequest<z.infer<typeof adminBody>>): Promise<object> {
  const { tenant_id, blueprint, row_mode } = request.body;
  if (tenant_id !== undefined) return runInTenant(request, tenant_id);
  const workspace = await requireBlueprint(request, blueprint);
  const query = parse(request, workspace);
  query.requireDataOnly();
  return queryAllTenants(request, workspace.id, query, row_mode);
}
