import type { Subject } from '../subject.js';
import { changeMember, listMembers, memberAccess, removeMember } from './routes.js';

export const members: Subject = { name: 'Accounts', routes: [listMembers, memberAccess, changeMember, removeMember] };
