import type { Subject } from '../subject.js';
import { register } from './clients.js';
import { deleteConnection, listConnections } from './connections.js';
import { authorize, giveConsent, readConsent } from './consent.js';
import { discoveryRoutes } from './discovery.js';
import { forgetExpired, revoke, token } from './tokens.js';

export const oauth: Subject = {
  name: 'Connected apps',
  routes: [
    ...discoveryRoutes,
    register,
    authorize,
    readConsent,
    giveConsent,
    token,
    revoke,
    listConnections,
    deleteConnection,
  ],
  sweeps: [forgetExpired],
};
