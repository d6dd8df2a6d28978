import { sql } from 'kysely';
import { SERVING_STATUSES, type TenantStatus } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { hasHungUp, newBudget, runAndCut, type Shape, withSession } from '../engines/postgres/queries/execute.js';
import { sqlFailure } from '../engines/postgres/queries/failures.js';
import type { RowMode } from '../engines/postgres/queries/json-rows.js';
import type { Statement } from '../engines/postgres/queries/statement.js';
import { toApiError } from '../http/envelope.js';
import { reachableIds } from '../http/reach.js';
import type { ProjectRequest } from '../http/route.js';
import { nodeState, type Services } from '../services.js';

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

interface Lane {
  running: number;
  waiting: (() => void)[];
}

const lanes = nodeState(() => new Map<string, Lane>());

/** Runs a statement in each tenant of a blueprint that the caller reaches, each in a transaction of its own. */
export async function queryAllTenants(
  request: ProjectRequest,
  blueprint: string,
  statement: Statement,
  rowMode: RowMode,
): Promise<object> {
  const { services, http } = request;
  const members = await membersOf(request, blueprint);
  const shape = { rowMode, budget: newBudget(services) };
  const results: { tenant: string; error?: string; truncated?: boolean }[] = [];
  const pending = members.entries();
  const work = async (): Promise<void> => {
    for (const [index, member] of pending) {
      if (hasHungUp(http)) return;
      results[index] = { tenant: member.name, ...(await queryMember(request, member, statement, shape)) };
    }
  };
  http.env.outgoing.setMaxListeners(0);
  await Promise.all(Array.from({ length: services.config.fanOutConcurrency }, work));
  const failed = results.filter(({ error }) => error !== undefined).length;
  return { count: results.length, failed, truncated: results.some(({ truncated }) => truncated), results };
}

async function queryMember(
  request: ProjectRequest,
  member: Member,
  statement: Statement,
  shape: Shape,
): Promise<object> {
  const { services, http, project, caller } = request;
  if (!SERVING_STATUSES.includes(member.status)) {
    return { error: `The tenant is ${member.status}; it takes queries again once ready.`, code: 'conflict' };
  }
  const destination = { projectId: project.id, database: member.database, grant: caller.grant };
  try {
    return await inLane(services, member, () =>
      withSession(request, destination, (session) => runAndCut(session, statement, shape)),
    );
  } catch (error) {
    const { message, code, fields } = sqlFailure(error) ?? toApiError(error, http, services.log);
    const short = (text: unknown): unknown => (typeof text === 'string' ? text.slice(0, MAX_ERROR_LENGTH) : text);
    return {
      error: short(message),
      code,
      sqlstate: fields.sqlstate,
      position: fields.position,
      hint: short(fields.hint),
    };
  }
}

async function inLane<Value>(services: Services, member: Member, work: () => Promise<Value>): Promise<Value> {
  const key = member.server_id ?? '';
  const share = Math.floor((member.max_backends ?? 0) * SHARE_OF_BACKENDS);
  const width = Math.max(1, Math.min(share, services.config.fanOutConcurrency));
  const lane = lanes(services).get(key) ?? { running: 0, waiting: [] };
  lanes(services).set(key, lane);
  if (lane.running < width) lane.running++;
  else await new Promise<void>((resolve) => lane.waiting.push(resolve));
  try {
    return await work();
  } finally {
    const next = lane.waiting.shift();
    if (next) next();
    else if (--lane.running === 0) lanes(services).delete(key);
  }
}

async function membersOf({ services, project, caller }: ProjectRequest, blueprint: string): Promise<Member[]> {
  const workspace = await services.catalog
    .selectFrom('workspaces')
    .select(['id', 'mode'])
    .where('project_id', '=', project.id)
    .where('name', '=', blueprint)
    .executeTakeFirst();
  if (!workspace)
    throw new ApiError('not_found', `There is no blueprint "${blueprint}" in this project; check the name.`);
  if (workspace.mode === 'control') {
    throw new ApiError('bad_request', `"${blueprint}" is a control workspace, which has no tenants; name a blueprint.`);
  }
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
    .where('tenant_databases.workspace_id', '=', workspace.id)
    .where('tenants.status', 'not in', ['deleted', 'partially_deleted'])
    .$if(reachable !== undefined, (query) => query.where(sql<boolean>`tenants.id = ANY (${reachable}::uuid[])`))
    .orderBy('tenants.name')
    .execute();
}
