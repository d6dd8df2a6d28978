/** These routes name and create tenants, so a key that is scoped to the workspace does not reach them. */

import { z } from 'zod';
import { requireTenantMode } from '../blueprints/state.js';
import { type RoutedWorkspace, requireWorkspace, workspaceDatabase } from '../blueprints/workspace-store.js';
import { findings, type Imports, type SourceLogin, schemaReport } from '../engine/imports.js';
import { type ProjectRequest, route } from '../http/route.js';
import { started, startImport } from './record.js';
import { applySchema } from './schema-route.js';
import { connectionField, importsOf, readLogin } from './source.js';
import { splitData } from './split-job.js';
import { mappedTenant } from './status.js';
import { nameTenants } from './tenant-names.js';

const splitBody = z.object({
  connection: connectionField,
  routing_field: z.string().trim().min(1).max(63),
  exclude_tables: z.array(z.string().trim().min(1).max(127)).max(1000).default([]),
});
type SplitRequest = ProjectRequest<z.infer<typeof splitBody>, unknown, 'id'>;

export const analyzeData = route({
  method: 'post',
  path: '/workspaces/{id}/import-data/analyze',
  summary: 'Show how a shared-table database would be split into tenants',
  body: splitBody,
  reply: findings.extend({
    routing_field: z.string(),
    total_tenants: z.int(),
    total_rows: z.int(),
    tenants: z.array(mappedTenant.extend({ exists: z.boolean() })),
  }),
  async handle(request) {
    const { services, project, body } = request;
    const { imports, login } = await prepare(request);
    const survey = await imports.withSource(services, { login, split: body }, (survey) => survey());
    const named = await nameTenants(services.catalog, project.id, [...survey.rows.keys()]);
    const tenants = named.map(({ routing_value, name, is_new }) => ({
      routing_value,
      tenant_id: name,
      rows: survey.rows.get(routing_value) ?? 0,
      exists: !is_new,
    }));
    const total_rows = tenants.reduce((sum, { rows }) => sum + rows, 0);
    return {
      routing_field: body.routing_field,
      total_tenants: tenants.length,
      total_rows,
      tenants,
      ...survey.findings,
    };
  },
});

export const importData = route({
  method: 'post',
  path: '/workspaces/{id}/import-data',
  summary: 'Split a shared-table database into tenants',
  body: splitBody,
  reply: started,
  async handle(request) {
    const { services, body } = request;
    const { workspace, imports, login } = await prepare(request);
    const target = await workspaceDatabase(services.catalog, workspace.id);
    await imports.withSource(services, { login, split: body, target }, async () => {});
    return startSplit(request, workspace, login);
  },
});

export const importFull = route({
  method: 'post',
  path: '/workspaces/{id}/import-full',
  summary: "Import a shared-table database's schema, then split it into tenants",
  body: splitBody,
  reply: started.extend({ schema: schemaReport }),
  async handle(request) {
    const { services, body } = request;
    const { workspace, imports, login } = await prepare(request);
    await imports.withSource(services, { login, split: body }, async () => {});
    const schema = await applySchema(request, workspace, 'database', { login });
    return { ...(await startSplit(request, workspace, login)), schema };
  },
});

async function prepare(
  request: SplitRequest,
): Promise<{ workspace: RoutedWorkspace; imports: Imports; login: SourceLogin }> {
  const workspace = requireTenantMode(await requireWorkspace(request, request.params.id));
  return { workspace, imports: importsOf(workspace), login: readLogin(workspace, request.body) };
}

function startSplit(
  request: SplitRequest,
  workspace: RoutedWorkspace,
  login: SourceLogin,
): Promise<z.infer<typeof started>> {
  const { routing_field, exclude_tables } = request.body;
  return request.services.catalog.transaction().execute(async (transaction) => {
    const reply = await startImport(request, transaction, workspace, {
      job: splitData,
      login,
      routing_field,
      exclude_tables,
    });
    await transaction.updateTable('workspaces').set({ routing_field }).where('id', '=', workspace.id).execute();
    return reply;
  });
}
