import { z } from 'zod';
import type { Import, ImportTenant } from '../../shared/catalog/tables/imports.js';
import { ApiError } from '../../shared/errors.js';
import { requireWorkspace } from '../blueprints/workspace-store.js';
import { type Findings, findings } from '../engine/imports.js';
import { isUuid, timestamp } from '../http/fields.js';
import { route } from '../http/route.js';

const NOTHING_YET: Findings = { tables: [], orphans: [], orphan_rows: 0, warnings: [] };

export const mappedTenant = z.object({ routing_value: z.string(), tenant_id: z.string(), rows: z.int() });

const importStatus = findings.extend({
  import_id: z.string(),
  status: z.enum(['pending', 'running', 'completed', 'failed']),
  routing_field: z.string(),
  progress: z.number().describe('From 0 to 1'),
  total_tenants: z.int(),
  completed_tenants: z.int(),
  skipped_tenants: z.int(),
  failed_tenants: z.int(),
  total_rows: z.int().describe("The tenants' own rows, without reference tables and orphans"),
  imported_rows: z.int(),
  tenants: z.array(
    mappedTenant.extend({ status: z.enum(['pending', 'completed', 'skipped', 'failed']), note: z.string().optional() }),
  ),
  errors: z.array(z.string()),
  created_at: timestamp,
  finished_at: timestamp.nullable(),
});

export const getImportStatus = route({
  method: 'get',
  path: '/workspaces/{id}/import-data/status',
  summary: "Show a data import; without import_id, the workspace's latest",
  query: z.object({ import_id: z.string().trim().optional() }),
  reply: importStatus,
  async handle(request) {
    const { catalog } = request.services;
    const { import_id: id } = request.query;
    const workspace = await requireWorkspace(request, request.params.id);
    let imports = catalog.selectFrom('imports').selectAll().where('workspace_id', '=', workspace.id);
    if (id) imports = imports.where('id', '=', isUuid(id) ? id : null);
    const job = await imports.orderBy('created_at', 'desc').limit(1).executeTakeFirst();
    if (!job)
      throw new ApiError('not_found', `Workspace "${workspace.name}" has no such import; check the import_id.`, {
        reason: 'no_such_import',
      });
    const tenants = catalog.selectFrom('import_tenants').selectAll().where('import_id', '=', job.id);
    return describeImport(job, await tenants.orderBy('name').execute());
  },
});

function describeImport(job: Import, tenants: ImportTenant[]): z.infer<typeof importStatus> {
  const having = (status: ImportTenant['status']): ImportTenant[] => tenants.filter((item) => item.status === status);
  const rowsOf = (items: ImportTenant[]): number => items.reduce((sum, { rows }) => sum + rows, 0);
  // An adoption counts a tenant's rows only once they are loaded.
  const weightOf = (items: ImportTenant[]): number =>
    having('pending').some(({ rows }) => rows > 0) ? rowsOf(items) : items.length;
  const notesOf = (items: ImportTenant[]): string[] => items.map(({ name, note }) => `Tenant ${name}: ${note}`);
  const failures = notesOf(having('failed'));
  const found = (job.findings as Findings | null) ?? NOTHING_YET;
  return {
    import_id: job.id,
    status: job.status,
    routing_field: job.routing_field,
    progress: job.finished_at ? 1 : tenants.length && 1 - weightOf(having('pending')) / weightOf(tenants),
    total_tenants: tenants.length,
    completed_tenants: having('completed').length,
    skipped_tenants: having('skipped').length,
    failed_tenants: failures.length,
    total_rows: rowsOf(tenants),
    imported_rows: rowsOf(having('completed')),
    tenants: tenants.map(({ routing_value, name, rows, status, note }) => ({
      routing_value,
      tenant_id: name,
      rows,
      status,
      note: note ?? undefined,
    })),
    ...found,
    warnings: [...found.warnings, ...notesOf(having('skipped'))],
    errors: job.error ? [job.error, ...failures] : failures,
    created_at: job.created_at,
    finished_at: job.finished_at,
  };
}
