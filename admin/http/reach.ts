import { type DatabaseKind, denyAccess } from '../../shared/access.js';
import { ApiError } from '../../shared/errors.js';
import type { Caller, ProjectRequest } from './route.js';

/** What to filter a list by: the ids that a scoped key names, or undefined when the caller sees all. */
export function reachableIds(
  { grant: { scope } }: Caller,
  kind: 'workspace' | 'tenant',
): readonly string[] | undefined {
  if (scope.type !== 'workspace' && scope.type !== 'tenant') return undefined;
  return scope.type === kind ? scope.ids : [];
}

/** Passes on a thing that was looked up by name in the request's project, if it exists and the caller may reach it. */
export function requireReach<Thing extends { id: string }>(
  { caller, project }: Pick<ProjectRequest, 'caller' | 'project'>,
  kind: DatabaseKind,
  name: string,
  thing: Thing | undefined,
): Thing {
  const place = { organizationId: project.organization_id, projectId: project.id, live: project.env === 'prod' };
  // Scope comes first, so that a scoped key cannot learn which other names exist.
  if (denyAccess(caller.grant, { ...place, kind, ownerId: thing?.id ?? '' }, 'http')) {
    throw new ApiError('scope_denied', `This key's scope does not include ${kind} "${name}"; use a key that does.`);
  }
  if (!thing) throw new ApiError('not_found', `There is no ${kind} "${name}" in this project; check the name.`);
  return thing;
}
