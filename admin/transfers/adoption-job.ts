/** Keeps a few of an adoption's loads under way. Each is a job of its own, and records its own outcome. */

import { randomUUID } from 'node:crypto';
import type { ImportTenant } from '../../shared/catalog/tables/imports.js';
import { ApiError } from '../../shared/errors.js';
import type { LoadRequest } from '../backups/restore/load.js';
import type { SourceLogin } from '../engine/imports.js';
import { finishImport, pendingTenants, resumeImport } from '../imports/record.js';
import { type Destination, ensureTenant, recordFailure, updateItem } from '../imports/tenant-steps.js';
import { enqueue, type Job } from '../jobs/job.js';
import { giveDatabase } from '../tenants/add-database.js';
import { newDatabase } from '../tenants/fields.js';
import { databasesOfTenant, findTenant, requireDatabase } from '../tenants/store.js';
import { requireLoadable, startLoad } from './load.js';

const LOADS_AT_ONCE = 4;
const LOOK_AGAIN_MS = 200;

/** As the import's `sealed_login` has it. */
export interface Adoption extends Required<Pick<LoadRequest, 'login' | 'acceptDifferences'>> {
  from: 'databases' | 'schemas';
  match: string;
  region?: string | null;
}

export function sourceOf({ login, from }: Adoption, name: string): { login: SourceLogin; schema?: string } {
  return from === 'schemas' ? { login, schema: name } : { login: { ...login, database: name } };
}

export const adoptionJob: Job<{ importId: string }> = {
  name: 'transfers.adopt',
  tries: 6,
  async run(services, { importId }): Promise<void> {
    const { catalog } = services;
    const resumed = await resumeImport<Adoption>(services, importId);
    if (!resumed) return;
    const { secret: adoption, destination } = resumed;
    const next = (): Promise<ImportTenant[]> => pendingTenants(catalog, importId, LOADS_AT_ONCE);
    for (const item of await next()) if (!item.commit_mark) await ensureTenant(destination, item, adoption.region);
    for (const item of await next()) {
      if (item.commit_mark && !item.tenant_id)
        await updateItem(services, item, { status: 'failed', note: 'It was deleted.' });
      else if (!item.commit_mark && item.tenant_id)
        await recordFailure(services, item, () => load(destination, adoption, item));
    }
    const left = await next();
    if (left.length === 0) return finishImport(catalog, importId, null);
    await enqueue(catalog, adoptionJob, { importId }, { key: importId, runAt: new Date(Date.now() + LOOK_AGAIN_MS) });
  },
  giveUp: ({ catalog }, { importId }, reason): Promise<void> => finishImport(catalog, importId, reason),
};

async function load(destination: Destination, adoption: Adoption, item: ImportTenant): Promise<void> {
  const { services, project, workspace } = destination;
  const { catalog } = services;
  const tenant = await findTenant(catalog, item.tenant_id ?? '');
  if (!tenant) return;
  // The customer may have come in before, with a database of another blueprint.
  if (!(await databasesOfTenant(catalog, tenant.id)).some(({ workspace_id }) => workspace_id === workspace.id)) {
    const database = newDatabase.parse({ blueprint: workspace.name, region: adoption.region });
    await giveDatabase(services, { projectId: project.id }, project, tenant, database);
  }
  const { route_id } = await requireDatabase(catalog, tenant, workspace.name);
  try {
    await requireLoadable(services, tenant, route_id);
  } catch (error) {
    if (!(error instanceof ApiError && error.fields.reason === 'not_empty')) throw error;
    return updateItem(services, item, { status: 'skipped', note: 'It has data already, so nothing was copied to it.' });
  }
  const source = sourceOf(
    adoption,
    adoption.match.replace('*', () => item.routing_value),
  );
  await catalog.transaction().execute(async (transaction) => {
    const id = randomUUID();
    await startLoad(
      services,
      transaction,
      { id, tenant_id: tenant.id, route_id },
      { ...source, acceptDifferences: adoption.acceptDifferences },
    );
    await updateItem({ catalog: transaction }, item, { commit_mark: id });
  });
}
