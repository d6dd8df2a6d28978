/** The split. A run that takes over reads a new snapshot, and goes on with the tenants that are still pending. */

import type { Import } from '../../shared/catalog/tables/imports.js';
import { mapLimited } from '../../shared/concurrency.js';
import { ApiError } from '../../shared/errors.js';
import { workspaceDatabase } from '../blueprints/workspace-store.js';
import { SourceFailure, type SourceLogin, type Survey } from '../engine/imports.js';
import { type Job, PermanentFailure } from '../jobs/job.js';
import { finishImport, pendingTenants, recordTenants, resumeImport } from './record.js';
import { importsOf } from './source.js';
import { nameTenants } from './tenant-names.js';
import { type Destination, ensureTenant, fillTenant } from './tenant-steps.js';

const TENANTS_CREATED_AT_ONCE = 2;

export const splitData: Job<{ importId: string }> = {
  name: 'imports.split',
  tries: 6,
  async run(services, { importId }): Promise<void> {
    const { catalog } = services;
    const resumed = await resumeImport<SourceLogin>(services, importId);
    if (!resumed) return;
    const { job, secret: login, destination } = resumed;
    const target = await workspaceDatabase(catalog, job.workspace_id);
    await importsOf(destination.workspace)
      .withSource(services, { login, split: job, target }, async (survey) => split(destination, job, await survey()))
      .catch((error: unknown) => {
        const isRefusal =
          error instanceof ApiError && error.code === 'bad_request' && !(error instanceof SourceFailure);
        throw isRefusal ? new PermanentFailure(error.message) : error;
      });
    if ((await pendingTenants(catalog, importId)).length > 0) {
      throw new Error('Some tenants were not ready, or their server could not be reached; import again to fill them.');
    }
    await finishImport(catalog, importId, null);
  },
  giveUp: ({ catalog }, { importId }, reason): Promise<void> => finishImport(catalog, importId, reason),
};

async function split(destination: Destination, job: Import, survey: Survey): Promise<void> {
  const { services } = destination;
  await recordSurvey(destination, job.id, survey);
  const wanted = await pendingTenants(services.catalog, job.id);
  await mapLimited(wanted, TENANTS_CREATED_AT_ONCE, (item) => ensureTenant(destination, item));
  const created = (await pendingTenants(services.catalog, job.id)).filter(({ tenant_id }) => tenant_id);
  const fill = await survey.startCopy(created.map(({ routing_value }) => routing_value));
  for (const item of created) await fillTenant(destination, item, fill);
}

async function recordSurvey(
  { services: { catalog }, project }: Destination,
  importId: string,
  survey: Survey,
): Promise<void> {
  const given = await catalog.selectFrom('import_tenants').selectAll().where('import_id', '=', importId).execute();
  const named = await nameTenants(catalog, project.id, [...survey.rows.keys()], given);
  const rows = named.map((tenant) => ({
    ...tenant,
    rows: survey.rows.get(tenant.routing_value) ?? 0,
  }));
  await catalog.transaction().execute(async (transaction) => {
    await transaction.updateTable('imports').set({ findings: survey.findings }).where('id', '=', importId).execute();
    await recordTenants(transaction, importId, rows);
  });
}
