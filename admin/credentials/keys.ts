import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { ApiKey, Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { projectsOf } from '../accounts/organization.js';
import { writeKeyUses } from '../auth/last-used.js';
import { loadKey, type Principal, pinnedProjectId } from '../auth/principal.js';
import { rankInOrganization, rankInProject, requireKeyKind, requireRank } from '../auth/ranks.js';
import { requireScope } from '../http/authenticate.js';
import { flag, isUuid } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { route } from '../http/route.js';
import { describeKey, keyReply } from './describe-key.js';
import { describeHoldings, holdingsOfKey, holdingsReply } from './holdings.js';
import { auditKey } from './mint-key.js';
import { changeAndRotate, endedReply, replacePasswords, rotationQuery } from './replace-passwords.js';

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

export const keyAccess = route({
  method: 'get',
  path: '/apikeys/{id}/access',
  summary:
    'What revoking a key leaves: the keys, tokens and webhooks made with it, and the database passwords it was shown',
  reply: holdingsReply,
  async handle({ services: { catalog, vault }, principal, caller, project, params }) {
    const projects = await projectsOf(catalog, project.organization_id);
    const { key } = await requireKey(catalog, principal, projects, params.id);
    if (key.scope_type === 'organization') requireScope(caller.grant.scope, 'organization');
    return describeHoldings(vault, await holdingsOfKey(catalog, projects, key.id), projects);
  },
});

export const revokeKey = route({
  method: 'delete',
  path: '/apikeys/{id}',
  summary: 'Revoke an API key and its proxy password',
  query: rotationQuery,
  reply: keyReply.extend(endedReply.shape),
  handle: (request) =>
    changeAndRotate('project', request, async (organization) => {
      const { transaction, principal, projects } = organization;
      const { key, project } = await requireKey(transaction, principal, projects, request.params.id);
      if (key.scope_type === 'organization') {
        requireScope(request.caller.grant.scope, 'organization');
        requireRank(rankInOrganization(principal, key.organization_id), 'admin', 'Revoking an organization key');
      } else {
        requireRank(rankInProject(principal, project), 'admin', `Revoking a key of project ${project.id}`);
      }
      if (key.oauth_scopes) {
        const message = `This key stands for a connected app; disconnect it with DELETE /oauth/connections/${key.id}.`;
        throw new ApiError('oauth_managed', message, { reason: 'oauth_managed' });
      }
      const revoked = await transaction
        .updateTable('api_keys')
        .set({ revoked_at: sql`now()` })
        .where('id', '=', key.id)
        .returningAll()
        .executeTakeFirstOrThrow();
      await auditKey(transaction, request, key, 'api_key.revoked');
      const { passwords } = await holdingsOfKey(transaction, projects, key.id);
      const rotated = await replacePasswords(request, organization, passwords, request.query);
      const left = await holdingsOfKey(transaction, projects, key.id);
      const still_valid = describeHoldings(request.services.vault, left, projects);
      return { ...describeKey({ ...revoked, project_name: project.name }), rotated, still_valid };
    }),
});

async function requireKey(
  catalog: Catalog,
  principal: Principal,
  projects: Project[],
  id: string,
): Promise<{ key: ApiKey; project: Project }> {
  const key = isUuid(id) ? await loadKey(catalog, id) : undefined;
  const project = projects.find((candidate) => candidate.id === key?.project_id);
  if (!key || key.revoked_at || !project || (pinnedProjectId(principal) ?? project.id) !== project.id) {
    const message = 'There is no such API key, or it is revoked already; check the list of keys.';
    throw new ApiError('not_found', message, { reason: 'no_such_key' });
  }
  requireKeyKind(principal, key.live ? 'prod' : 'dev');
  return { key, project };
}
