import { sql } from 'kysely';
import pMap, { pMapSkip } from 'p-map';
import { SERVING_STATUSES, type TenantStatus, type Workspace } from '../../shared/catalog/tables/core.js';
import { KeyedSemaphore } from '../../shared/concurrency.js';
import { ApiError } from '../../shared/errors.js';
import type { Query, QueryReply, ResultShape, RowMode } from '../engine/queries.js';
import { toApiError } from '../http/envelope.js';
import { reachableIds } from '../http/reach.js';
import type { ProjectRequest } from '../http/route.js';
import { nodeState } from '../services.js';
import { newBudget } from './reply.js';

/** All of a node's fan-outs together leave the rest of a server's backends to the tenants' own clients. */
const SHARE_OF_BACKENDS = 0.25;
const MAX_ERROR_LENGTH = 500;

interface Member {
  name: string;
  status: TenantStatus;
  database: string;
  server_id: string | null;
  max_backends: number | null;
}

const serverSlots = nodeState(() => new KeyedSemaphore());

/** Runs a query in each tenant of a blueprint that the caller reaches, each in a transaction of its own. */
export async function queryAllTenants(
  request: ProjectRequest,
  workspaceId: string,
  query: Query,
  rowMode: RowMode,
): Promise<object> {
  const { services, http } = request;
  const members = await membersOf(request, workspaceId);
  const shape = { rowMode, budget: newBudget(services, request.maxResultBytes) };
  http.env.outgoing.setMaxListeners(0);
  const results = await pMap(
    members,
    async (member) =>
      http.env.outgoing.destroyed
        ? pMapSkip
        : { tenant: member.name, ...(await queryMember(request, member, query, shape)) },
    { concurrency: services.config.fanOutConcurrency },
  );
  const failed = results.filter(({ error }) => error !== undefined).length;
  return { count: results.length, failed, truncated: results.some(({ truncated }) => truncated), results };
}

async function queryMember(
  request: ProjectRequest,
  member: Member,
  query: Query,
  shape: ResultShape,
): Promise<{ truncated?: boolean; error?: string } & Record<string, unknown>> {
  const { services, http, project, caller } = request;
  if (!SERVING_STATUSES.includes(member.status)) {
    return { error: `The tenant is ${member.status}; it takes queries again once ready.`, code: 'conflict' };
  }
  const destination = { projectId: project.id, database: member.database, grant: caller.grant };
  const share = Math.floor((member.max_backends ?? 0) * SHARE_OF_BACKENDS);
  const slots = Math.max(1, Math.min(share, services.config.fanOutConcurrency));
  const run = (): Promise<QueryReply> => query.run({ services, response: http.env.outgoing }, destination, shape);
  try {
    return { ...(await serverSlots(services).take(member.server_id ?? '', slots, run)) };
  } catch (error) {
    const { message, code, fields } = toApiError(error, http, services.log);
    return {
      error: message.slice(0, MAX_ERROR_LENGTH),
      code,
      sqlstate: fields.sqlstate,
      errno: fields.errno,
      error_name: fields.error_name,
      position: fields.position,
      hint: typeof fields.hint === 'string' ? fields.hint.slice(0, MAX_ERROR_LENGTH) : undefined,
    };
  }
}

export async function requireBlueprint({ services, project }: ProjectRequest, blueprint: string): Promise<Workspace> {
  const workspace = await services.catalog
    .selectFrom('workspaces')
    .selectAll()
    .where('project_id', '=', project.id)
    .where('name', '=', blueprint)
    .executeTakeFirst();
  if (!workspace)
    throw new ApiError('not_found', `There is no blueprint "${blueprint}" in this project; check the name.`);
  if (workspace.mode === 'control') {
    throw new ApiError('bad_request', `"${blueprint}" is a control workspace, which has no tenants; name a blueprint.`);
  }
  return workspace;
}

function membersOf({ services, caller }: ProjectRequest, workspaceId: string): Promise<Member[]> {
  const reachable = reachableIds(caller, 'tenant');
  return services.catalog
    .selectFrom('tenant_databases')
    .innerJoin('tenants', 'tenants.id', 'tenant_databases.tenant_id')
    .innerJoin('routes', 'routes.id', 'tenant_databases.route_id')
    .leftJoin('databases', 'databases.id', 'routes.database_id')
    .leftJoin('servers', 'servers.id', 'databases.server_id')
    .select([
      'tenants.name',
      'tenants.status',
      'routes.name as database',
      'databases.server_id',
      'servers.max_backends',
    ])
    .where('tenant_databases.workspace_id', '=', workspaceId)
    .where('tenants.status', 'not in', ['deleted', 'partially_deleted'])
    .$if(reachable !== undefined, (query) => query.where(sql<boolean>`tenants.id = ANY (${reachable}::uuid[])`))
    .orderBy('tenants.name')
    .execute();
}
