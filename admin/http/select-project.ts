import type { Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { catalogCache } from '../auth/catalog-cache.js';
import { organizationsOf, type Principal, pinnedProjectId } from '../auth/principal.js';
import type { Services } from '../services.js';
import type { CallerAccess } from './route.js';

const cachedProjects = catalogCache('organization', (catalog, id) =>
  catalog.selectFrom('projects').selectAll().where('organization_id', '=', id).execute(),
);

/** How a request names its project. */
export interface ProjectChoice {
  path?: string;
  header?: string;
}

export async function selectProject(
  services: Services,
  principal: Principal,
  choice: ProjectChoice,
  access: Pick<CallerAccess, 'spansProjects' | 'afterDeletion'> = {},
): Promise<Project> {
  const home = principal.key?.organization_id ?? principal.login?.organizationId;
  if (!home || !principal.person.memberships.has(home)) {
    const wayOut = principal.person.memberships.size > 0 ? 'log in again' : 'sign up again to start your own';
    throw new ApiError(
      'unauthorized',
      `This user is not a member of the organization; ${wayOut}, or ask for an invitation.`,
    );
  }
  const pinned = pinnedProjectId(principal);
  const name = pinned
    ? (choice.path ?? pinned)
    : (choice.path ?? choice.header ?? (access.spansProjects ? undefined : principal.login?.projectId) ?? 'default');

  const search = async (): Promise<Project | undefined> => {
    const organizations = [...new Set([home, ...organizationsOf(principal)])];
    const all = (await Promise.all(organizations.map((id) => cachedProjects(services, id)))).flat();
    return lookUp(pinned ? all.filter(({ id }) => id === pinned) : all, name);
  };
  // Another node may have made it a moment ago.
  const project = (await search()) ?? (await services.changes.caughtUp().then(search));
  if (project && (!project.deleted_at || access.afterDeletion)) return project;
  const message = `There is no project ${JSON.stringify(name.slice(0, 200))} for this credential; GET /projects lists them.`;
  throw new ApiError('not_found', message, { reason: 'no_such_project', project: name.slice(0, 200) });
}

/** By id, then slug, where the first organization's wins, then name. A deleted project has given up all but its id. */
function lookUp(projects: Project[], name: string): Project | undefined {
  const lowered = name.toLowerCase();
  const byId = projects.find(({ id }) => id === lowered);
  if (byId) return byId;
  const present = projects.filter(({ deleted_at }) => !deleted_at);
  const bySlug = present.find(({ slug, is_default }) => (name === 'default' ? is_default : slug === name));
  if (bySlug) return bySlug;
  let matches = present.filter((project) => project.name === name);
  if (matches.length === 0) matches = present.filter((project) => project.slug === lowered);
  if (matches.length === 0) matches = present.filter((project) => project.name.toLowerCase() === lowered);
  if (matches.length <= 1) return matches[0];
  const ids = matches.map(({ id }) => id).join(', ');
  throw new ApiError('conflict', `Several projects are named ${JSON.stringify(name)}; give one's id or slug: ${ids}.`);
}
