import { forgetIdempotencyKeys } from '../http/idempotency.js';
import type { Subject } from '../subject.js';
import { invite, listInvitations, withdrawInvitation } from './invitations.js';
import { login } from './login.js';
import { changeMember, listMembers, removeMember } from './members.js';
import { changePassword, forgetExpired, logout, switchProject, whoami } from './session.js';
import { signup } from './signup.js';

export const accounts: Subject = {
  name: 'Accounts',
  routes: [
    signup,
    login,
    logout,
    whoami,
    changePassword,
    switchProject,
    listMembers,
    invite,
    changeMember,
    removeMember,
    listInvitations,
    withdrawInvitation,
  ],
  sweeps: [forgetExpired, forgetIdempotencyKeys],
};
