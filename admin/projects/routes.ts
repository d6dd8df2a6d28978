import { isDeepStrictEqual } from 'node:util';
import { sql } from 'kysely';
import { z } from 'zod';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { changeAsAdminOf, type LockedOrganization } from '../accounts/organization.js';
import { organizationsOf, pinnedProjectId } from '../accounts/principal.js';
import { rankInProject, requireKeyKind, requireRank } from '../accounts/ranks.js';
import { audit } from '../audit/record.js';
import { branchReply, describeMainBranch } from '../branches/describe.js';
import { mintKey } from '../credentials/mint-key.js';
import { flag, word } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { route } from '../http/route.js';
import { describeProject, describeProjects, projectReply } from './describe.js';
import { environment, newProject, projectChanges, requireQuotaWithin, STATUSES } from './fields.js';
import { demoteDefault, insertProject } from './insert.js';
import { requireFreeSlug } from './names.js';
import { planOf } from './plans.js';
import { awaitProvisioning, loadProject } from './provision.js';

export const createProject = route({
  method: 'post',
  path: '/projects',
  summary: 'Create a project with its first key and its main branch',
  status: 201,
  reach: 'organization',
  spansProjects: true,
  body: newProject,
  reply: projectReply.extend({ api_key: z.string(), proxy_password: z.string(), main_branch: branchReply.nullable() }),
  async handle(request) {
    const { services, http, caller, body } = request;
    requireKeyKind(request.principal, body.env);
    const created = await changeAsAdminOf('organization', request, async ({ transaction, principal, projects }) => {
      const project = await insertProject(transaction, body, {
        actor: caller.actor,
        requestId: http.get('requestId'),
        userId: principal.person.id,
        address: http.get('address'),
        organizationId: request.project.organization_id,
        siblings: projects,
      });
      const { api_key, proxy_password } = await mintKey(transaction, { ...request, project }, project, {
        name: 'First key',
        role: 'admin',
        scope_type: 'project',
        created_by: principal.person.id,
        expires_at: principal.key?.expires_at,
      });
      return { project, secrets: { api_key, proxy_password } };
    });
    const project = await awaitProvisioning(services, created.project);
    const main_branch = (await describeMainBranch(services, project, caller)) ?? null;
    return { ...(await describeProject(services.catalog, project)), ...created.secrets, main_branch };
  },
});

export const listProjects = route({
  method: 'get',
  path: '/projects',
  summary: 'List projects, newest first',
  spansProjects: true,
  query: pageQuery.extend({
    env: environment.optional(),
    status: word(STATUSES).optional(),
    is_default: flag.optional(),
    tag: z
      .string()
      .regex(/^[^:]+:/, 'must read name:value')
      .optional()
      .describe('name:value; may be repeated'),
  }),
  reply: pageReply.extend({ projects: z.array(projectReply) }),
  async handle({ services, http, principal, query }) {
    const { env, status, is_default } = query;
    let projects = services.catalog
      .selectFrom('projects')
      .selectAll()
      .where('organization_id', 'in', organizationsOf(principal))
      .where((eb) => eb.and({ id: pinnedProjectId(principal), env, status, is_default }));
    if (!status) projects = projects.where('deleted_at', 'is', null);
    for (const tag of http.req.queries('tag') ?? []) {
      const [name, ...value] = tag.split(':');
      projects = projects.where(sql<boolean>`tags ->> ${name} = ${value.join(':')}`);
    }
    const { rows, page } = await paginate(projects, query, ['created_at', 'id'], 'desc');
    return { projects: await describeProjects(services.catalog, rows), ...page };
  },
});

export const getProject = route({
  method: 'get',
  path: '/projects/{id}',
  summary: 'Show a project',
  afterDeletion: true,
  reply: projectReply,
  handle: async ({ services: { catalog }, project }) =>
    describeProject(catalog, await loadProject(catalog, project.id)),
});

type Changes = z.infer<typeof projectChanges>;

export const updateProject = route({
  method: 'patch',
  path: '/projects/{id}',
  summary: 'Change a project, or make it the default',
  body: projectChanges,
  reply: projectReply,
  async handle(request) {
    const updated = await changeAsAdminOf('project', request, async (organization) => {
      const { transaction, project } = organization;
      const differing = Object.entries(request.body).filter(
        ([field, value]) => !isDeepStrictEqual(value, project[field as keyof Project]),
      );
      if (differing.length === 0) return project;
      const changes: Changes = Object.fromEntries(differing);
      await checkChanges(organization, changes);
      if (changes.is_default) await demoteDefault(transaction, project.organization_id);
      await audit(transaction, request, 'project.updated', changes);
      const update = transaction.updateTable('projects').set({ ...changes, updated_at: sql`now()` });
      return update.where('id', '=', project.id).returningAll().executeTakeFirstOrThrow();
    });
    return describeProject(request.services.catalog, updated);
  },
});

async function checkChanges(
  { transaction, principal, project, projects }: LockedOrganization,
  changes: Changes,
): Promise<void> {
  const fixed = (['app_key', 'env'] as const).find((field) => field in changes);
  if (fixed) throw new ApiError('bad_request', `${fixed}: never changes; create another project instead.`);
  if (changes.is_default === false) {
    throw new ApiError(
      'bad_request',
      'is_default: one project is always the default; set it to true on another instead.',
    );
  }
  if (changes.name || changes.slug) requireRank(rankInProject(principal, project), 'owner', 'Renaming a project');
  if (changes.slug) requireFreeSlug(changes.slug, projects);
  if (changes.storage_quota_gib) requireQuotaWithin(await planOf(transaction, project.id), changes.storage_quota_gib);
}
