import { sql } from 'kysely';
import { z } from 'zod';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { schemaStatements } from '../blueprints/queue.js';
import { shownSettings, showSettings } from '../blueprints/settings.js';
import { blueprintState } from '../blueprints/state.js';
import { requireWorkspace, workspaceDatabase, workspaceSettings } from '../blueprints/workspace-store.js';
import { tableFields } from '../engine/tables.js';
import { engineOf } from '../engine.js';
import { type Page, pageQuery, pageReply, paginate } from '../http/pagination.js';
import { reachableIds } from '../http/reach.js';
import { type ProjectRequest, route } from '../http/route.js';
import { connectionReply, describeWorkspace, workspaceConnection, workspaceReply } from './describe.js';

export const listWorkspaces = route({
  method: 'get',
  path: '/workspaces',
  summary: 'List workspaces',
  reach: 'workspace',
  query: pageQuery,
  reply: pageReply.extend({ workspaces: z.array(workspaceReply) }),
  async handle(request) {
    const { rows, page } = await pageOfWorkspaces(request);
    return { ...page, workspaces: rows.map(describeWorkspace) };
  },
});

/** Those that the caller may see, by name. */
export function pageOfWorkspaces(
  { services, project, caller, query }: ProjectRequest<unknown, z.infer<typeof pageQuery>>,
  mode?: Workspace['mode'],
): Promise<Page<Workspace>> {
  const ids = reachableIds(caller, 'workspace');
  let workspaces = services.catalog.selectFrom('workspaces').selectAll().where('project_id', '=', project.id);
  if (ids) workspaces = workspaces.where('id', '=', sql<string>`ANY(${ids}::uuid[])`);
  if (mode) workspaces = workspaces.where('mode', '=', mode);
  return paginate(workspaces, query, ['name']);
}

export const readWorkspace = route({
  method: 'get',
  path: '/workspaces/{id}',
  summary: 'Read a workspace, with its connection',
  reach: 'workspace',
  reply: workspaceReply.extend({
    ...connectionReply.shape,
    schema: z.array(z.string()),
    settings: shownSettings,
    version: z.string().optional(),
    undeployed_changes: z.number().optional(),
  }),
  async handle(request) {
    const { services, caller } = request;
    const workspace = await requireWorkspace(request, request.params.id);
    const state = workspace.mode === 'tenant' ? await blueprintState(services, workspace) : undefined;
    return {
      ...describeWorkspace(workspace),
      ...state,
      ...(await workspaceConnection(services, workspace, caller)),
      // A control workspace keeps no history of its statements.
      schema: await (state
        ? schemaStatements(services.catalog, workspace.id)
        : engineOf(workspace).schema.workspaces.readStatements(
            services,
            await workspaceDatabase(services.catalog, workspace.id),
          )),
      settings: showSettings(workspace, await workspaceSettings(services.catalog, workspace.id)),
    };
  },
});

export const readTables = route({
  method: 'get',
  path: '/workspaces/{id}/schema',
  summary: "Describe a workspace's tables",
  reach: 'workspace',
  reply: z.object({ tables: z.array(tableFields) }),
  async handle(request) {
    const { services } = request;
    const workspace = await requireWorkspace(request, request.params.id);
    const database = await workspaceDatabase(services.catalog, workspace.id);
    return { tables: await engineOf(workspace).schema.workspaces.readTables(services, database) };
  },
});
