import { sql } from 'kysely';
import { z } from 'zod';
import { changeAsAdminOf } from '../accounts/organization.js';
import { organizationsOf, pinnedProjectId } from '../auth/principal.js';
import { requireKeyKind } from '../auth/ranks.js';
import { branchReply, describeMainBranch } from '../branches/describe.js';
import { mintKey } from '../credentials/mint-key.js';
import { flag, word } from '../http/fields.js';
import { pageQuery, pageReply, paginate } from '../http/pagination.js';
import { route } from '../http/route.js';
import { describeProject, describeProjects, projectReply } from './describe.js';
import { environment, newProject, STATUSES } from './fields.js';
import { insertProject } from './insert.js';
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
      const { api_key, proxy_password } = await mintKey(transaction, request, project, principal, {
        name: 'First key',
        role: 'admin',
        scope_type: 'project',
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
