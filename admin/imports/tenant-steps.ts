/** What an import does for one tenant. Each step is safe to repeat, and a tenant's failure is recorded as its own. */

import type { Updateable } from 'kysely';
import type { Tables } from '../../shared/catalog/catalog.js';
import { isUnreachable } from '../../shared/catalog/errors.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import type { ImportTenant } from '../../shared/catalog/tables/imports.js';
import { ApiError, messageOf } from '../../shared/errors.js';
import { type FillTenant, SourceFailure } from '../engine/imports.js';
import { databaseOfRoute } from '../servers/store.js';
import type { Services } from '../services.js';
import { createTenant } from '../tenants/create.js';

/** A tenant in one of these will be ready soon. */
const PASSING_STATUSES = ['provisioning', 'syncing', 'migrating'];

export interface Destination {
  services: Services;
  project: Project;
  workspace: Workspace;
}

/** The tenant stays pending, for the job's next run. */
class NotYet extends Error {}

export function ensureTenant(
  { services, project, workspace }: Destination,
  item: ImportTenant,
  region?: string | null,
): Promise<void> {
  return recordFailure(services, item, async () => {
    if (item.tenant_id) return;
    const tenants = services.catalog.selectFrom('tenants').select('id').where('project_id', '=', project.id);
    const wanted = { tenant_id: item.name, databases: [{ blueprint: workspace.name, region }] };
    const tenant =
      (await tenants.where('name', '=', item.name).executeTakeFirst()) ??
      (await createTenant(services, { projectId: project.id }, project, wanted));
    await updateItem(services, item, { tenant_id: tenant.id });
  });
}

export function fillTenant({ services, workspace }: Destination, item: ImportTenant, fill: FillTenant): Promise<void> {
  const leave = (why: string): Promise<void> =>
    updateItem(services, item, {
      status: item.is_new ? 'failed' : 'skipped',
      note: `${why}, so nothing was copied to it.`,
    });
  return recordFailure(services, item, async () => {
    const tenant = await services.catalog
      .selectFrom('tenants')
      .innerJoin('tenant_databases', 'tenant_id', 'tenants.id')
      .select(['status', 'route_id'])
      .where('tenants.id', '=', item.tenant_id)
      .where('workspace_id', '=', workspace.id)
      .executeTakeFirst();
    if (!tenant) return leave(`It has no database of blueprint ${workspace.name}`);
    if (PASSING_STATUSES.includes(tenant.status)) throw new NotYet(`it is ${tenant.status}`);
    if (tenant.status !== 'ready') return leave(`It is ${tenant.status}`);
    const database = await databaseOfRoute(services.catalog, tenant.route_id);
    const { occupied } = await fill(item.routing_value, database, {
      earlierMark: item.commit_mark,
      before: (commit_mark, rows, notes) =>
        updateItem(services, item, { commit_mark, rows, note: notes.join(' ') || null }),
    });
    if (occupied !== undefined) return leave(`It already has rows in ${occupied}`);
    await updateItem(services, item, { status: 'completed' });
  });
}

export async function recordFailure(services: Services, item: ImportTenant, step: () => Promise<void>): Promise<void> {
  try {
    await step();
  } catch (error) {
    if (error instanceof SourceFailure) throw error;
    const mayPass =
      error instanceof NotYet || isUnreachable(error) || (error instanceof ApiError && error.code === 'unavailable');
    if (mayPass) services.log.warn({ err: error, tenant: item.name }, 'a tenant cannot take its import yet');
    else await updateItem(services, item, { status: 'failed', note: messageOf(error) });
  }
}

export async function updateItem(
  { catalog }: Pick<Services, 'catalog'>,
  { import_id, name }: ImportTenant,
  changes: Updateable<Tables['import_tenants']>,
): Promise<void> {
  await catalog
    .updateTable('import_tenants')
    .set(changes)
    .where('import_id', '=', import_id)
    .where('name', '=', name)
    .execute();
}
