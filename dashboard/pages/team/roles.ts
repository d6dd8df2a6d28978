import type { Item } from '../../lib/api.js';
import type { Project, ProjectScope } from '../../lib/project.js';

export type Member = Item<'/members', 'members'>;

export const ROLES = [
  ['viewer', 'Viewer'],
  ['member', 'Member'],
  ['admin', 'Admin'],
  ['owner', 'Owner'],
] as const;

export const ROLES_HINT =
  'Viewers read, members also change rows, admins manage. Owners also rename and delete projects.';

export function overrideIn(project: Pick<Project, 'team'> | undefined, userId: string): Member['role'] | undefined {
  return project?.team.find(({ user_id }) => user_id === userId)?.role;
}

/** Why a button that changes the whole organization is blocked, if it is. */
export function unlessOrganizationAdmin({ organization_role }: ProjectScope['me']): string | false {
  return (
    organization_role !== 'owner' && organization_role !== 'admin' && 'Only an admin of the organization can do this'
  );
}
