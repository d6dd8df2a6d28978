import { sql } from 'kysely';
import { z } from 'zod';
import { ApiError } from '../../shared/errors.js';
import { changeAsAdminOf } from '../accounts/organization.js';
import { pinnedProjectId } from '../accounts/principal.js';
import { rankInOrganization, rankInProject, requireKeyKind, requireRank } from '../accounts/ranks.js';
import { audit } from '../audit/record.js';
import { requireScope } from '../http/authenticate.js';
import { flag, isUuid } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { route } from '../http/route.js';
import { describeKey, keyReply } from './describe-key.js';
import { writeKeyUses } from './last-used.js';

export const listKeys = route({
  method: 'get',
  path: '/apikeys',
  summary: 'List API keys, masked, newest first',
  query: pageQuery.extend({ all_projects: flag.default(false) }),
  reply: pageReply.extend({ api_keys: z.array(keyReply) }),
  async handle({ services, caller, project, query }) {
    if (query.all_projects) requireScope(caller.grant.scope, 'organization');
    await writeKeyUses(services);
    const keys = services.catalog
      .selectFrom('api_keys')
      .innerJoin('projects', 'projects.id', 'api_keys.project_id')
      .selectAll('api_keys')
      .select('projects.name as project_name')
      .where('api_keys.organization_id', '=', project.organization_id)
      .where('projects.deleted_at', 'is', null)
      .$if(!query.all_projects, (all) => all.where('project_id', '=', project.id));
    const { rows, page } = await paginate(keys, query, ['api_keys.created_at', 'api_keys.id'], 'desc');
    return { api_keys: rows.map(describeKey), ...page };
  },
});

export const revokeKey = route({
  method: 'delete',
  path: '/apikeys/{id}',
  summary: 'Revoke an API key and its proxy password',
  reply: keyReply,
  handle: (request) =>
    changeAsAdminOf('project', request, async ({ transaction, principal, projects }) => {
      const { id } = request.params;
      const keys = transaction.selectFrom('api_keys').selectAll().where('revoked_at', 'is', null);
      const key = isUuid(id) ? await keys.where('id', '=', id).executeTakeFirst() : undefined;
      const project = projects.find((candidate) => candidate.id === key?.project_id);
      if (!key || !project || (pinnedProjectId(principal) ?? project.id) !== project.id) {
        throw new ApiError('not_found', 'There is no such API key, or it is revoked already; GET /apikeys lists them.');
      }
      requireKeyKind(principal, key.live ? 'prod' : 'dev');
      if (key.scope_type === 'organization') {
        requireScope(request.caller.grant.scope, 'organization');
        requireRank(rankInOrganization(principal, key.organization_id), 'admin', 'Revoking an organization key');
      } else {
        requireRank(rankInProject(principal, project), 'admin', `Revoking a key of project ${project.id}`);
      }
      const revoked = await transaction
        .updateTable('api_keys')
        .set({ revoked_at: sql`now()` })
        .where('id', '=', key.id)
        .returningAll()
        .executeTakeFirstOrThrow();
      await audit(transaction, { ...request, project }, 'api_key.revoked', { id: key.id, name: key.name });
      return describeKey({ ...revoked, project_name: project.name });
    }),
});
