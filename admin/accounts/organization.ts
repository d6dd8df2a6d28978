import { type RawBuilder, sql } from 'kysely';
import type { Catalog } from '../../shared/catalog/catalog.js';
import type { Project } from '../../shared/catalog/tables/accounts.js';
import { ApiError } from '../../shared/errors.js';
import { loadPrincipal, type Principal } from '../auth/principal.js';
import { rankInOrganization, rankInProject, requireRank } from '../auth/ranks.js';
import type { AccountRequest } from '../http/route.js';

/** An organization under its lock, as it is now rather than as the caches had it. */
export interface LockedOrganization {
  transaction: Catalog;
  principal: Principal;
  /** Those that are not deleted. */
  projects: Project[];
  /** The request's. */
  project: Project;
}

/** Changes to an organization's people, projects and keys take turns. Resolves to its projects that are not deleted. */
export async function lockOrganization(transaction: Catalog, id: string): Promise<Project[]> {
  await transaction.selectFrom('organizations').select('id').where('id', '=', id).forNoKeyUpdate().execute();
  return projectsOf(transaction, id);
}

/** Those that are not deleted. */
export function projectsOf(catalog: Catalog, organizationId: string): Promise<Project[]> {
  const projects = catalog.selectFrom('projects').selectAll().where('organization_id', '=', organizationId);
  return projects.where('deleted_at', 'is', null).execute();
}

/** Runs an admin's change under the lock, so that one who is demoted at the same moment cannot slip it in. */
export function changeAsAdminOf<Result>(
  level: 'organization' | 'project',
  request: AccountRequest,
  change: (organization: LockedOrganization) => Promise<Result>,
): Promise<Result> {
  const { id, organization_id } = request.project;
  return request.services.catalog.transaction().execute(async (transaction) => {
    const projects = await lockOrganization(transaction, organization_id);
    const project = projects.find((candidate) => candidate.id === id);
    if (!project) throw new ApiError('not_found', `Project ${id} has just been deleted; choose another.`);
    const principal = await loadPrincipal(transaction, request.principal.person.id, request.caller.keyId);
    if (!principal) throw new ApiError('unauthorized', 'This API key has just been revoked; use a current one.');
    const rank =
      level === 'project' ? rankInProject(principal, project) : rankInOrganization(principal, organization_id);
    requireRank(rank, 'admin', 'This change');
    return change({ transaction, principal, projects, project });
  });
}

export function defaultOf(projects: Project[]): Project {
  const project = projects.find(({ is_default }) => is_default);
  if (!project) throw new Error('An organization has no default project.');
  return project;
}

/** An organization goes by its longest-standing owner. `idColumn` holds its id in the surrounding query. */
export function organizationName(idColumn: string): RawBuilder<string> {
  return sql`(
    SELECT u.email || '’s organization' FROM memberships m JOIN users u ON u.id = m.user_id
    WHERE m.organization_id = ${sql.ref(idColumn)} ORDER BY m.role <> 'owner', m.created_at LIMIT 1)`;
}
