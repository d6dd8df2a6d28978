import { text } from 'node:stream/consumers';
import { sql } from 'kysely';
import { z } from 'zod';
import { withDefaults } from '../../shared/catalog/route-settings.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { splitStatements } from '../../shared/engines/postgres/sql/split.js';
import { schemaStatements } from '../blueprints/queue.js';
import { blueprintState } from '../blueprints/state.js';
import { requireWorkspace, workspaceDatabase, workspaceSettings } from '../blueprints/workspace-store.js';
import { dumpDatabase } from '../engines/postgres/dumps/dump.js';
import { type Page, pageQuery, pageReply, paginate } from '../http/pagination.js';
import { reachableIds } from '../http/reach.js';
import { type ProjectRequest, route } from '../http/route.js';
import type { Services } from '../services.js';
import { connectionReply, describeWorkspace, workspaceConnection, workspaceReply } from './describe.js';
import { settingsFields } from './settings.js';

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
    settings: settingsFields,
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
      schema: await (state
        ? schemaStatements(services.catalog, workspace.id)
        : dumpedStatements(services, workspace.id)),
      settings: withDefaults(await workspaceSettings(services.catalog, workspace.id)),
    };
  },
});

/** A control workspace keeps no history of its statements. */
async function dumpedStatements(services: Services, workspaceId: string): Promise<string[]> {
  const database = await workspaceDatabase(services.catalog, workspaceId);
  const extraArgs = ['--no-privileges', '--lock-wait-timeout=5s'];
  const dump = await text(dumpDatabase(services, database, { schemaOnly: true, format: 'plain', extraArgs }));
  return splitStatements(dump.replace(/^\\(un)?restrict \w+$/gm, ''))
    .map((statement) => statement.text)
    .filter((statement) => !/^(SET|SELECT) /.test(statement));
}
