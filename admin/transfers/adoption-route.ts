import { z } from 'zod';
import { ApiError } from '../../shared/errors.js';
import { requireTenantMode } from '../blueprints/state.js';
import { type RoutedWorkspace, requireWorkspace, workspaceDatabase } from '../blueprints/workspace-store.js';
import { schemaReport } from '../engine/imports.js';
import { engineOf } from '../engine.js';
import { word } from '../http/fields.js';
import { invalidInput } from '../http/input.js';
import { route } from '../http/route.js';
import { recordTenants, started, startImport } from '../imports/record.js';
import { applySchema } from '../imports/schema-route.js';
import { connectionField } from '../imports/source.js';
import { nameTenants } from '../imports/tenant-names.js';
import { regionName } from '../servers/regions.js';
import type { Services } from '../services.js';
import { type Adoption, adoptionJob, sourceOf } from './adoption-job.js';
import { ACCEPT_DIFFERENCES, readLogin, requireSchemas } from './load.js';

const MAX_SOURCES = 10_000;
const SAMPLED_SOURCES = 9;

const sourceName = z.string().trim().min(1).max(128);

export const adopt = route({
  method: 'post',
  path: '/workspaces/{id}/adopt',
  summary: "Make a tenant of each of a server's databases, or of a database's schemas",
  body: z.object({
    connection: connectionField,
    from: word(['databases', 'schemas']).default('databases'),
    match: sourceName
      .regex(/^[^*]*\*[^*]*$/, 'must hold one *, such as customer_*')
      .default('*')
      .describe("Which to take. What the * stands for becomes the tenant's id"),
    exclude: z.array(sourceName).max(1000).default([]),
    model: sourceName.optional().describe('Whose schema an empty workspace gets; by default the commonest'),
    region: regionName.nullish().describe('Of the tenants that it makes'),
    accept_differences: z.boolean().nullish().describe(ACCEPT_DIFFERENCES),
    dry_run: z.boolean().nullish().describe('Only list the tenants'),
  }),
  reply: started.partial().extend({
    tenants: z.array(z.object({ source: z.string(), tenant_id: z.string(), exists: z.boolean() })),
    model: z.string().optional().describe('Absent if the workspace had a schema already'),
    schema: schemaReport.optional(),
  }),
  async handle(request) {
    const { services, project, body } = request;
    const workspace = requireTenantMode(await requireWorkspace(request, request.params.id));
    const { from, match, exclude, region } = body;
    const login = readLogin(workspace, body);
    const adoption: Adoption = { login, from, match, region, acceptDifferences: body.accept_differences ?? false };
    const values = await listSources(services, workspace, adoption, exclude);
    const named = await nameTenants(services.catalog, project.id, [...values.values()]);
    const tenants = named.map(({ routing_value, name, is_new }) => ({
      source: match.replace('*', () => routing_value),
      tenant_id: name,
      exists: !is_new,
    }));
    const database = await workspaceDatabase(services.catalog, workspace.id);
    const isBlank = (await engineOf(workspace).schema.workspaces.readTables(services, database)).length === 0;
    if (isBlank) await requireNoTenants(services, workspace);
    const model = isBlank
      ? (body.model ?? (await commonest(services, workspace, adoption, [...values.keys()])))
      : undefined;
    if (body.dry_run) return { tenants, model };
    const schema =
      model === undefined ? undefined : await applySchema(request, workspace, 'database', sourceOf(adoption, model));
    return services.catalog.transaction().execute(async (transaction) => {
      const row = { routing_field: from === 'schemas' ? 'schema' : 'database', exclude_tables: [] };
      const reply = await startImport(request, transaction, workspace, {
        ...row,
        job: adoptionJob,
        login,
        secret: adoption,
      });
      await recordTenants(
        transaction,
        reply.import_id,
        named.map((tenant) => ({ ...tenant, rows: 0 })),
      );
      return { ...reply, tenants, model, schema };
    });
  },
});

/** Only a blueprint's first tenant gets the workspace's schema without a deployment. */
async function requireNoTenants({ catalog }: Services, { id, name }: RoutedWorkspace): Promise<void> {
  const tenants = catalog.selectFrom('tenant_databases').select('route_id').where('workspace_id', '=', id);
  if (!(await tenants.limit(1).executeTakeFirst())) return;
  const message = `Workspace "${name}" has tenants but no tables; import one customer's schema and deploy it, and then adopt.`;
  throw new ApiError('conflict', message);
}

/** By name, what the * stands for. */
async function listSources(
  services: Services,
  workspace: RoutedWorkspace,
  { login, from, match }: Adoption,
  exclude: string[],
): Promise<Map<string, string>> {
  if (from === 'schemas') requireSchemas(workspace, 'from');
  const { transfer } = engineOf(workspace);
  const names = await (from === 'schemas'
    ? transfer.listSchemas?.(services, login)
    : transfer.listDatabases?.(services, login));
  if (!names) {
    const { database } = engineOf(workspace).descriptor;
    throw new ApiError('bad_request', `A ${database} server cannot be adopted; create each tenant, and load it.`);
  }
  const [before = '', after = ''] = match.split('*');
  const values = new Map<string, string>();
  for (const name of names.toSorted()) {
    const value = name.slice(before.length, name.length - after.length);
    if (value && before + value + after === name && !exclude.includes(name)) values.set(name, value);
  }
  if (values.size > 0 && values.size <= MAX_SOURCES) return values;
  const message = `must fit 1 to ${MAX_SOURCES} ${from}, and fits ${values.size}; the source has ${names.slice(0, 5).join(', ') || 'none'}${names.length > 5 ? ' and more' : ''}`;
  throw invalidInput({ path: ['match'], message });
}

async function commonest(
  services: Services,
  workspace: RoutedWorkspace,
  adoption: Adoption,
  names: string[],
): Promise<string> {
  const step = Math.ceil(names.length / SAMPLED_SOURCES);
  const alike = new Map<string | undefined, string[]>();
  for (const name of names.filter((_, at) => at % step === 0)) {
    const outline = await engineOf(workspace).transfer.outline?.(services, sourceOf(adoption, name));
    alike.set(outline, [...(alike.get(outline) ?? []), name]);
  }
  return [...alike.values()].sort((a, b) => b.length - a.length)[0]?.[0] as string;
}
