import { forgetIdempotencyKeys } from '../http/idempotency.js';
import type { Subject } from '../subject.js';
import { invite, listInvitations, withdrawInvitation } from './invitations.js';
import { inspectInvitation, joinOrganization } from './join.js';
import { login } from './login.js';
import { changeMember, listMembers, memberAccess, removeMember } from './members.js';
import { createResetLink, resetPassword } from './reset-links.js';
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
    memberAccess,
    invite,
    changeMember,
    removeMember,
    listInvitations,
    withdrawInvitation,
    inspectInvitation,
    joinOrganization,
    createResetLink,
    resetPassword,
  ],
  sweeps: [forgetExpired, forgetIdempotencyKeys],
};
