import { sql } from 'kysely';
import { z } from 'zod';
import type { Workspace } from '../../shared/catalog/tables/core.js';
import { ApiError } from '../../shared/errors.js';
import { audit, type Origin } from '../audit/record.js';
import { requireWorkspace } from '../blueprints/workspace-store.js';
import { route } from '../http/route.js';
import { dropDatabase } from '../servers/databases.js';
import { findDatabases } from '../servers/store.js';
import type { Services } from '../services.js';

export const deleteWorkspaceRoute = route({
  method: 'delete',
  path: '/workspaces/{id}',
  summary: 'Delete a workspace, with its database and its blueprint',
  reach: 'workspace',
  reply: z.object({ id: z.string(), deleted: z.literal(true) }),
  async handle(request) {
    const workspace = await requireWorkspace(request, request.params.id);
    await deleteWorkspace(request.services, workspace, request);
    return { id: workspace.name, deleted: true as const };
  },
});

/** Refuses while a tenant uses it, also one in the trash. Safe to repeat. */
export async function deleteWorkspace(
  services: Services,
  { id, name, project_id }: Pick<Workspace, 'id' | 'name' | 'project_id'>,
  origin: Origin = { projectId: project_id },
): Promise<void> {
  await services.catalog.transaction().execute(async (transaction) => {
    const present = transaction.selectFrom('workspaces').select('id').where('id', '=', id).forUpdate();
    if (!(await present.executeTakeFirst())) return;
    const tenants = await transaction
      .selectFrom('tenant_databases')
      .innerJoin('tenants', 'tenants.id', 'tenant_id')
      .select('tenants.name')
      .where('workspace_id', '=', id)
      .orderBy('tenants.name')
      .execute();
    if (tenants.length > 0) {
      throw new ApiError(
        'conflict',
        `Workspace "${name}" is the blueprint of the tenants in deployed_to; first delete each with ?hard=true.`,
        { reason: 'blueprint_in_use', deployed_to: tenants.map((tenant) => tenant.name) },
      );
    }
    await transaction.deleteFrom('routes').where('owner_id', '=', id).execute();
    await transaction.deleteFrom('workspaces').where('id', '=', id).execute();
    await transaction.updateTable('databases').set({ drop_after: sql`now()` }).where('owner_id', '=', id).execute();
    await audit(transaction, origin, 'workspace.deleted', { name });
  });
  for (const database of await findDatabases(services.catalog, (eb) => eb('owner_id', '=', id))) {
    await dropDatabase(services, database).catch((error: unknown) =>
      services.log.warn(
        { err: error, database: database.name },
        "a deleted workspace's database will be dropped later",
      ),
    );
  }
}
