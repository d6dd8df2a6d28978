import { z } from 'zod';
import { routeName } from '../../shared/catalog/names.js';
import { SERVING_STATUSES, type Tenant } from '../../shared/catalog/tables/core.js';
import { needOf } from '../../shared/engines/postgres/sql/scan.js';
import { ApiError } from '../../shared/errors.js';
import { blueprintState } from '../blueprints/state.js';
import { requireWorkspace } from '../blueprints/workspace-store.js';
import { requireBranch } from '../branches/store.js';
import { newBudget, type Outcome, runAndCut, withSession } from '../engines/postgres/queries/execute.js';
import { ddlOnTenant } from '../engines/postgres/queries/failures.js';
import { resultSchema } from '../engines/postgres/queries/result.js';
import { rowModeField, type Statement, statementFields, statementOf } from '../engines/postgres/queries/statement.js';
import { type ProjectRequest, route } from '../http/route.js';
import { requireTenant } from '../tenants/store.js';
import { queryAllTenants } from './fan-out.js';
import { sqlReply } from './reply.js';

const sqlBody = z.object({ ...statementFields, row_mode: rowModeField });
const tenantSqlBody = sqlBody.extend({ blueprint: z.string().trim().min(1) });
type SqlRequest = ProjectRequest<z.infer<typeof sqlBody>>;
type TenantSqlRequest = ProjectRequest<z.infer<typeof tenantSqlBody>>;

const outcome = z.object({
  result: resultSchema,
  truncated: z.boolean(),
  truncated_by: z.enum(['rows', 'bytes']).optional(),
  max_rows_limit: z.number(),
});
const tenantOutcome = outcome.extend({ tenant: z.string() });
const tenantFailure = z.object({
  tenant: z.string(),
  error: z.string(),
  code: z.string(),
  sqlstate: z.string().optional(),
});

const queryWorkspace = route({
  method: 'post',
  path: '/workspaces/{id}/queries',
  summary: 'Run SQL in a workspace',
  role: 'read',
  reach: 'workspace',
  body: sqlBody,
  reply: outcome.extend({
    row_count: z.number(),
    blueprint: z.string().optional(),
    version: z.string().optional(),
    undeployed_changes: z.number().optional(),
  }),
  handle: (request) => sqlReply(runInWorkspace(request, request.params.id)),
});

const queryTenant = route({
  method: 'post',
  path: '/tenants/{id}/query',
  summary: "Run SQL in one of a tenant's databases",
  role: 'read',
  reach: 'tenant',
  body: tenantSqlBody,
  reply: tenantOutcome,
  handle: (request) => sqlReply(runInTenant(request, request.params.id, statementOf(request.body, request.bodyText))),
});

const queryBranch = route({
  method: 'post',
  path: '/projects/{id}/branches/{name}/query',
  summary: 'Run SQL in a branch',
  role: 'read',
  body: sqlBody,
  reply: outcome.extend({ branch: z.string() }),
  handle: (request) => sqlReply(runInBranch(request, request.params.name)),
});

const adminBody = tenantSqlBody
  .extend({ tenant_id: z.string().trim().min(1).optional(), all_tenants: z.boolean().optional() })
  .refine((body) => (body.tenant_id !== undefined) !== (body.all_tenants === true), {
    error: 'needs either tenant_id or "all_tenants": true',
  });

const queryAcrossTenants = route({
  method: 'post',
  path: '/admin/query',
  summary: 'Run SQL in one tenant or in all tenants of a blueprint',
  reach: 'tenant',
  body: adminBody,
  reply: tenantOutcome.partial().extend({
    count: z.number().optional(),
    failed: z.number().optional(),
    results: z.array(z.union([tenantOutcome, tenantFailure])).optional(),
  }),
  handle: (request) => sqlReply(runAsAdmin(request)),
});

export const queryRoutes = [queryWorkspace, queryTenant, queryBranch, queryAcrossTenants];

function run(request: SqlRequest, database: string, statement: Statement): Promise<Outcome> {
  const { services, project, caller, body } = request;
  return withSession(request, { projectId: project.id, database, grant: caller.grant }, (session) =>
    runAndCut(session, statement, { rowMode: body.row_mode, budget: newBudget(services) }),
  );
}

async function runInWorkspace(request: SqlRequest, name: string): Promise<object> {
  const workspace = await requireWorkspace(request, name);
  const ran = await run(request, routeName.workspace(workspace.name), statementOf(request.body, request.bodyText));
  const fields = { ...ran, row_count: ran.result.row_count };
  if (workspace.mode === 'control') return fields;
  // The SQL is committed, so a failure here must not make the caller run it again.
  const state = await blueprintState(request.services, workspace).catch((error: unknown) => {
    request.services.log.warn({ err: error }, "cannot read a blueprint's state");
  });
  return { ...fields, blueprint: workspace.name, ...state };
}

async function runInBranch(request: SqlRequest, name: string): Promise<object> {
  const branch = await requireBranch(request, name);
  const ran = await run(request, routeName.branch(branch.name), statementOf(request.body, request.bodyText));
  return { branch: branch.name, ...ran };
}

async function runInTenant(request: TenantSqlRequest, name: string, statement: Statement): Promise<object> {
  const tenant = await requireTenant(request, name);
  const database = await requireDatabase(request, tenant);
  return { tenant: tenant.name, ...(await run(request, database, statement)) };
}

async function requireDatabase({ services, body }: TenantSqlRequest, tenant: Tenant): Promise<string> {
  if (!SERVING_STATUSES.includes(tenant.status)) {
    throw new ApiError('conflict', `Tenant "${tenant.name}" is ${tenant.status}; it takes queries again once ready.`);
  }
  const name = routeName.tenant(body.blueprint, tenant.name);
  const routes = services.catalog.selectFrom('routes').select('id').where('owner_id', '=', tenant.id);
  if (await routes.where('name', '=', name).executeTakeFirst()) return name;
  throw new ApiError(
    'not_found',
    `Tenant "${tenant.name}" does not use blueprint "${body.blueprint}"; check the name.`,
  );
}

async function runAsAdmin(request: ProjectRequest<z.infer<typeof adminBody>>): Promise<object> {
  const { body, bodyText } = request;
  const statement = statementOf(body, bodyText);
  if (body.tenant_id !== undefined) return runInTenant(request, body.tenant_id, statement);
  if (!['read', 'write'].includes(needOf(statement.facts))) throw ddlOnTenant();
  return queryAllTenants(request, body.blueprint, statement, body.row_mode);
}
