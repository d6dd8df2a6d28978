/** The catalog's record of an import that makes tenants: a split, or an adoption. */

import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import type { Import, ImportTenant } from '../../shared/catalog/tables/imports.js';
import { ApiError } from '../../shared/errors.js';
import { audit } from '../audit/record.js';
import type { SourceLogin } from '../engine/imports.js';
import type { ProjectRequest } from '../http/route.js';
import { enqueue, type Job } from '../jobs/job.js';
import type { Services } from '../services.js';
import type { NamedTenant } from './tenant-names.js';
import type { Destination } from './tenant-steps.js';

const ROWS_PER_INSERT = 1_000;

export const started = z.object({ import_id: z.string(), status: z.literal('pending'), status_url: z.string() });

interface NewImport extends Pick<Import, 'routing_field' | 'exclude_tables'> {
  job: Job<{ importId: string }>;
  login: SourceLogin;
  /** What the job finds in `sealed_login`, if not just the login. */
  secret?: object;
}

export async function startImport(
  request: ProjectRequest,
  transaction: Catalog,
  workspace: Workspace,
  { job, login, secret = login, routing_field, exclude_tables }: NewImport,
): Promise<z.infer<typeof started>> {
  const statusUrl = `/workspaces/${workspace.name}/import-data/status`;
  const sealed_login = request.services.vault.encrypt(JSON.stringify(secret));
  const { id } = await transaction
    .insertInto('imports')
    .values({ workspace_id: workspace.id, routing_field, exclude_tables, sealed_login })
    .onConflict((conflict) => conflict.doNothing())
    .returning('id')
    .executeTakeFirstOrThrow(() => new ApiError('conflict', `An import is under way here; follow it at ${statusUrl}.`));
  await enqueue(transaction, job, { importId: id }, { key: id });
  const source = { host: login.host, database: login.database };
  await audit(transaction, request, 'import.started', {
    import_id: id,
    workspace: workspace.name,
    routing_field,
    source,
  });
  return { import_id: id, status: 'pending', status_url: `${statusUrl}?import_id=${id}` };
}

export async function recordTenants(
  transaction: Catalog,
  importId: string,
  tenants: (NamedTenant & { rows: number })[],
): Promise<void> {
  const rows = tenants.map((tenant) => ({ ...tenant, import_id: importId }));
  for (let at = 0; at < rows.length; at += ROWS_PER_INSERT) {
    const insert = transaction.insertInto('import_tenants').values(rows.slice(at, at + ROWS_PER_INSERT));
    await insert.onConflict((conflict) => conflict.doNothing()).execute();
  }
}

/** For a run of its job. Undefined if it has ended. */
export async function resumeImport<Secret>(
  services: Services,
  importId: string,
): Promise<{ job: Import; secret: Secret; destination: Destination } | undefined> {
  const unfinished = services.catalog
    .updateTable('imports')
    .where('id', '=', importId)
    .where('finished_at', 'is', null);
  const job = await unfinished.set({ status: 'running' }).returningAll().executeTakeFirst();
  if (!job?.sealed_login) return undefined;
  return {
    job,
    secret: JSON.parse(services.vault.decrypt(job.sealed_login)),
    destination: await findDestination(services, job),
  };
}

async function findDestination(services: Services, { workspace_id }: Import): Promise<Destination> {
  const workspaces = services.catalog.selectFrom('workspaces').selectAll().where('id', '=', workspace_id);
  const workspace = await workspaces.executeTakeFirstOrThrow();
  const projects = services.catalog.selectFrom('projects').selectAll().where('id', '=', workspace.project_id);
  return { services, workspace, project: await projects.executeTakeFirstOrThrow() };
}

export function pendingTenants(
  catalog: Catalog,
  importId: string,
  limit: number | null = null,
): Promise<ImportTenant[]> {
  const items = catalog.selectFrom('import_tenants').selectAll().where('import_id', '=', importId);
  return items.where('status', '=', 'pending').orderBy('name').limit(limit).execute();
}

/** Ends the import, and forgets the source's password. */
export async function finishImport(catalog: Catalog, importId: string, error: string | null): Promise<void> {
  await catalog.transaction().execute(async (transaction) => {
    const failed = await transaction
      .updateTable('import_tenants')
      .set({ status: 'failed', note: sql`CASE status WHEN 'failed' THEN note ELSE 'The import ended first.' END` })
      .where('import_id', '=', importId)
      .where('status', 'in', ['pending', 'failed'])
      .returning('name')
      .execute();
    const status = error || failed.length > 0 ? 'failed' : 'completed';
    const ended = await transaction
      .updateTable('imports')
      .from('workspaces')
      .set({ status, error, sealed_login: null, finished_at: sql`now()` })
      .whereRef('workspaces.id', '=', 'workspace_id')
      .where('imports.id', '=', importId)
      .where('finished_at', 'is', null)
      .returning(['project_id', 'workspaces.name'])
      .executeTakeFirst();
    if (!ended) return;
    await audit(transaction, { projectId: ended.project_id }, `import.${status}`, {
      import_id: importId,
      workspace: ended.name,
    });
  });
}
