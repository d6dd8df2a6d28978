import { forgetIdempotencyKeys } from '../http/idempotency.js';
import { changeMember, listMembers, memberAccess, removeMember } from '../members/routes.js';
import { login } from '../signin/login.js';
import { changePassword, forgetExpired, logout, switchProject, whoami } from '../signin/session.js';
import { signup } from '../signin/signup.js';
import type { Subject } from '../subject.js';
import { invite, listInvitations, withdrawInvitation } from './invitations.js';
import { inspectInvitation, joinOrganization } from './join.js';
import { createResetLink, resetPassword } from './reset-links.js';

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
