import { sql } from 'kysely';
import { z } from 'zod';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { mapLimited } from '../../shared/concurrency.js';
import { ApiError } from '../../shared/errors.js';
import { collectChanges, schemaStatements } from '../blueprints/queue.js';
import { databaseName, sameSettings, shownSettings, showSettings } from '../blueprints/settings.js';
import { versionName, versionNumber } from '../blueprints/version-name.js';
import { readVersion } from '../blueprints/versions.js';
import { requireWorkspace, workspaceSettings } from '../blueprints/workspace-store.js';
import { engineOf } from '../engine.js';
import { timestamp } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { type ProjectRequest, route } from '../http/route.js';
import type { Services } from '../services.js';
import { pageOfWorkspaces } from './read.js';

const BLUEPRINTS_AT_ONCE = 2;

const blueprintReply = z.object({
  id: z.string(),
  name: z.string(),
  workspace_id: z.string(),
  project_id: z.string(),
  database_type: databaseName,
  version: z.string(),
  status: z.enum(['draft', 'deployed']),
  deployed_to: z.array(z.string()),
  tenant_count: z.number(),
  ddl_statements: z.number(),
  undeployed_changes: z.number(),
  created_at: timestamp,
});

const versionReply = z.object({
  version: z.string(),
  created_at: timestamp,
  ddl_count: z.number(),
  transactions: z.enum(['single', 'as_written']),
  run: z.boolean(),
  withdrawn: z.boolean(),
});
const VERSION_COLUMNS = [
  'number',
  'created_at',
  'ddl_count',
  'transactions',
  'run',
  sql<boolean>`withdrawn_at IS NOT NULL`.as('withdrawn'),
] as const;

export const listBlueprints = route({
  method: 'get',
  path: '/blueprints',
  summary: 'List blueprints',
  reach: 'workspace',
  query: pageQuery,
  reply: pageReply.extend({ blueprints: z.array(blueprintReply) }),
  async handle(request) {
    const { services } = request;
    const { rows, page } = await pageOfWorkspaces(request, 'tenant');
    const blueprints = await mapLimited(rows, BLUEPRINTS_AT_ONCE, async (workspace) => {
      // One server that is down must not take the list with it.
      await collectChanges(services, workspace).catch((error: unknown) =>
        services.log.warn({ err: error, workspace: workspace.id }, "a workspace's latest changes could not be read"),
      );
      return (await describeBlueprint(services, workspace)).blueprint;
    });
    return { ...page, blueprints };
  },
});

export const readBlueprint = route({
  method: 'get',
  path: '/blueprints/{name}',
  summary: 'Read a blueprint',
  reach: 'workspace',
  reply: blueprintReply.extend({
    schema: z.array(z.string()),
    settings: shownSettings,
    routing_field: z.string().nullable(),
    deployment_status: z.object({
      deployed: z.boolean(),
      total_ddl_statements: z.number(),
      deployed_to_count: z.number(),
      ready_to_deploy: z.boolean(),
    }),
  }),
  async handle(request) {
    const { services } = request;
    const workspace = await requireBlueprint(request);
    await collectChanges(services, workspace);
    const { blueprint, someBehind } = await describeBlueprint(services, workspace);
    const settings = await workspaceSettings(services.catalog, workspace.id);
    const settingsPending = !sameSettings(settings, (await readVersion(services.catalog, workspace.id)).settings);
    return {
      ...blueprint,
      schema: await schemaStatements(services.catalog, workspace.id),
      settings: showSettings(workspace, settings),
      routing_field: workspace.routing_field,
      deployment_status: {
        deployed: blueprint.status === 'deployed',
        total_ddl_statements: blueprint.ddl_statements,
        deployed_to_count: blueprint.tenant_count,
        ready_to_deploy: blueprint.undeployed_changes > 0 || settingsPending || someBehind,
      },
    };
  },
});

export const listVersions = route({
  method: 'get',
  path: '/blueprints/{name}/versions',
  summary: "List a blueprint's versions, oldest first",
  reach: 'workspace',
  query: pageQuery,
  reply: pageReply.extend({
    latest: z.string(),
    total_versions: z.number(),
    versions: z.array(versionReply.extend({ deployed_to_count: z.number() })),
  }),
  async handle(request) {
    const { catalog } = request.services;
    const { id } = await requireBlueprint(request);
    const versions = catalog
      .selectFrom('blueprint_versions')
      .select(VERSION_COLUMNS)
      .select(
        sql<number>`(SELECT count(*) FROM tenant_databases JOIN tenants ON tenants.id = tenant_id
          WHERE workspace_id = ${id} AND version = number AND deleted_at IS NULL)`.as('deployed_to_count'),
      )
      .where('workspace_id', '=', id);
    const { rows, page } = await paginate(versions, request.query, ['number']);
    const { number: latest } = await readVersion(catalog, id);
    const { total } = await versions
      .clearSelect()
      .select((eb) => eb.fn.countAll<number>().as('total'))
      .executeTakeFirstOrThrow();
    return {
      ...page,
      latest: versionName(latest),
      total_versions: total,
      versions: rows.map(({ number, ...rest }) => ({ version: versionName(number), ...rest })),
    };
  },
});

export const readVersionRoute = route({
  method: 'get',
  path: '/blueprints/{name}/versions/{version}',
  summary: "Read a version's statements and settings",
  reach: 'workspace',
  reply: versionReply.extend({ blueprint: z.string(), statements: z.array(z.string()), settings: shownSettings }),
  async handle(request) {
    const workspace = await requireBlueprint(request);
    const { id, name: blueprint } = workspace;
    const asked = request.params.version;
    const found = await request.services.catalog
      .selectFrom('blueprint_versions')
      .select([...VERSION_COLUMNS, 'steps', 'settings'])
      .where('workspace_id', '=', id)
      .where('number', '=', versionNumber(asked) ?? -1)
      .executeTakeFirst();
    if (!found) {
      const fields = { reason: 'no_such_version', blueprint };
      throw new ApiError('not_found', `Blueprint "${blueprint}" has no version "${asked}"; check its list.`, fields);
    }
    const { number, steps, settings, ...rest } = found;
    const statements = steps.map((step) => step.sql);
    return {
      blueprint,
      version: versionName(number),
      ...rest,
      statements,
      settings: showSettings(workspace, settings),
    };
  },
});

export async function requireBlueprint(request: ProjectRequest<unknown, unknown, 'name'>): Promise<Workspace> {
  const workspace = await requireWorkspace(request, request.params.name);
  if (workspace.mode === 'tenant') return workspace;
  throw new ApiError('not_found', `Workspace "${workspace.name}" is in control mode, so it has no blueprint.`);
}

async function describeBlueprint(
  { catalog }: Services,
  { id, name, project_id, engine, created_at }: Workspace,
): Promise<{ blueprint: z.infer<typeof blueprintReply>; someBehind: boolean }> {
  const { number } = await readVersion(catalog, id);
  const tenants = await catalog
    .selectFrom('tenant_databases')
    .innerJoin('tenants', 'tenants.id', 'tenant_id')
    .select(['name', 'version'])
    .where('workspace_id', '=', id)
    .where('deleted_at', 'is', null)
    .orderBy('name')
    .execute();
  const counts = await catalog
    .selectFrom('workspace_changes')
    .select(({ fn }) => [
      fn.countAll<number>().filterWhere('kind', '=', 'schema').as('ddl_statements'),
      fn.countAll<number>().filterWhere('state', '=', 'queued').as('undeployed_changes'),
    ])
    .where('workspace_id', '=', id)
    .where('state', 'in', ['sealed', 'queued'])
    .executeTakeFirstOrThrow();
  return {
    someBehind: tenants.some(({ version }) => version < number),
    blueprint: {
      id: name,
      name,
      workspace_id: name,
      project_id,
      database_type: engineOf({ engine }).descriptor.database,
      version: versionName(number),
      status: tenants.length > 0 ? 'deployed' : 'draft',
      deployed_to: tenants.map((tenant) => tenant.name),
      tenant_count: tenants.length,
      ...counts,
      created_at,
    },
  };
}
