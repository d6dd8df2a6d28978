import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { ApiKey, Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { changeAsAdminOf, defaultOf } from '../accounts/organization.js';
import { audit } from '../audit/record.js';
import { isActive } from '../auth/principal.js';
import { rankInProject, requireRank } from '../auth/ranks.js';
import { deleteBranchesOf } from '../branches/lifecycle.js';
import { describeKey, keyReply } from '../credentials/describe-key.js';
import { route } from '../http/route.js';
import { enqueue, type Job, type Sweep } from '../jobs/job.js';
import { settleRoleChange } from '../members/role-change.js';
import { purgeTenant } from '../tenants/purge.js';
import { deleteWorkspace } from '../workspaces/delete.js';

export const deleteProject = route({
  method: 'delete',
  path: '/projects/{id}',
  summary: 'Delete a project with all its databases and credentials',
  reply: z.object({
    project_id: z.string(),
    status: z.literal('deleting'),
    surviving_keys: z.array(keyReply).describe('Organization keys that were minted here. They go on working'),
  }),
  handle: (request) =>
    changeAsAdminOf('project', request, async (organization) => {
      const { transaction, principal, project, projects } = organization;
      requireRank(rankInProject(principal, project), 'owner', 'Deleting a project');
      requireDeletable(project, projects);
      await transaction
        .updateTable('projects')
        .set({ status: 'deleting', last_error: null, deleted_at: sql`now()`, updated_at: sql`now()` })
        .where('id', '=', project.id)
        .execute();
      const heir = defaultOf(projects);
      const survivors = await revokeCredentials(transaction, project, heir);
      // A key that an override here held down is free of it now.
      const remaining = { ...organization, projects: projects.filter((other) => other !== project) };
      const team = await transaction
        .selectFrom('team_roles')
        .select('user_id')
        .where('project_id', '=', project.id)
        .execute();
      for (const { user_id } of team) await settleRoleChange(request, remaining, user_id);
      await audit(transaction, request, 'project.deleted', { name: project.name });
      await enqueue(transaction, dismantle, { projectId: project.id }, { key: project.id });
      const surviving_keys = survivors.filter(isActive).map((key) => describeKey({ ...key, project_name: heir.name }));
      return { project_id: project.id, status: 'deleting' as const, surviving_keys };
    }),
});

function requireDeletable(project: Project, projects: Project[]): void {
  if (projects.length === 1) {
    const message = "This is the organization's last project; create another first.";
    throw new ApiError('bad_request', message, { reason: 'cannot_delete_last_project' });
  }
  if (project.is_default) {
    const message = 'This is the default project; make another the default first.';
    throw new ApiError('bad_request', message, { reason: 'cannot_delete_default' });
  }
}

/** Organization keys belong to no one project, so those minted here live on, listed under `heir`. */
async function revokeCredentials(transaction: Catalog, project: Project, heir: Project): Promise<ApiKey[]> {
  const keys = transaction.updateTable('api_keys').where('project_id', '=', project.id).where('revoked_at', 'is', null);
  const survivors = await keys
    .set({ project_id: heir.id })
    .where('scope_type', '=', 'organization')
    .returningAll()
    .execute();
  await keys.set({ revoked_at: sql`now()` }).execute();
  const tokens = transaction
    .updateTable('data_tokens')
    .where('project_id', '=', project.id)
    .where('revoked_at', 'is', null);
  await tokens.set({ revoked_at: sql`now()` }).execute();
  return survivors;
}

/** Keeps trying: a tenant may be in the middle of a move, or its server down. */
export const dismantle: Job<{ projectId: string }> = {
  name: 'projects.dismantle',
  tries: Number.POSITIVE_INFINITY,
  async run(services, { projectId }): Promise<void> {
    const { catalog } = services;
    await deleteBranchesOf(services, projectId);
    const failures: unknown[] = [];
    for (const { id } of await catalog
      .selectFrom('tenants')
      .select('id')
      .where('project_id', '=', projectId)
      .execute()) {
      services.checkpoint();
      await purgeTenant(services, id).catch((error: unknown) => failures.push(error));
    }
    if (failures.length > 0) throw failures[0];
    for (const workspace of await catalog
      .selectFrom('workspaces')
      .selectAll()
      .where('project_id', '=', projectId)
      .execute()) {
      await deleteWorkspace(services, workspace);
    }
    await catalog.transaction().execute(async (transaction) => {
      const finish = transaction
        .updateTable('projects')
        .set({ status: 'deleted', updated_at: sql`now()` })
        .returning('id');
      const finished = await finish.where((eb) => eb.and({ id: projectId, status: 'deleting' })).executeTakeFirst();
      if (finished) await audit(transaction, { projectId }, 'project.dismantled');
    });
  },
};

/** Removes records after 30 days, and whatever a request that raced a deletion has left in its project. */
export const tidyDeleted: Sweep = {
  name: 'projects.tidy-deleted',
  everyMs: 10_000,
  async run({ catalog }): Promise<void> {
    const hasContent = sql<boolean>`(
      EXISTS (SELECT FROM workspaces WHERE project_id = projects.id) OR
      EXISTS (SELECT FROM tenants WHERE project_id = projects.id) OR
      EXISTS (SELECT FROM branches WHERE project_id = projects.id))`;
    const deleted = catalog.selectFrom('projects').select('id').where('status', '=', 'deleted');
    for (const { id } of await deleted.where(hasContent).execute()) {
      await enqueue(catalog, dismantle, { projectId: id }, { key: id });
    }
    const due = deleted
      .where('deleted_at', '<', sql<Date>`now() - interval '30 days'`)
      .where((eb) => eb.not(hasContent));
    await catalog.deleteFrom('projects').where('id', 'in', due).execute();
  },
};
