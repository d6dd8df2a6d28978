import type { Subject } from '../subject.js';
import { inspectInvitation, invite, joinOrganization, listInvitations, withdrawInvitation } from './invitations.js';
import { createResetLink, resetPassword } from './reset-links.js';

export const accounts: Subject = {
  name: 'Accounts',
  routes: [
    invite,
    listInvitations,
    withdrawInvitation,
    inspectInvitation,
    joinOrganization,
    createResetLink,
    resetPassword,
  ],
};
