import type { Item } from '../../lib/api.js';

export type Member = Item<'/members', 'members'>;

export const ROLES = [
  ['viewer', 'Viewer'],
  ['member', 'Member'],
  ['admin', 'Admin'],
  ['owner', 'Owner'],
] as const;

export const ROLES_HINT =
  'Viewers read, members also change rows, admins manage. Owners also rename and delete projects.';
