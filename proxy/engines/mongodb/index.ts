import { MONGODB } from '../../../shared/engines/mongodb/descriptor.js';
import { redactCommand } from '../../../shared/engines/mongodb/redact.js';
import type { WireEngine } from '../../engine.js';
import { Servers } from './backend/servers.js';
import { logIn, newConnectionId, refuse } from './login.js';
import { Cursors } from './session/cursors.js';
import type { Services } from './session/services.js';
import { Session } from './session/session.js';
import { Transactions } from './session/transactions.js';

export const mongodb: WireEngine = {
  name: MONGODB.name,
  ports: { pooled: 'mongodbPort' },
  redact: (text) => redactCommand(Buffer.from(text, 'latin1')),
  isOwnStatement: () => false,
  /** Its backends hold no locks, and the server itself ends a transaction that is left open. */
  endBackends: async () => {},

  start(core) {
    let made: Services | undefined;
    const services = (): Services => {
      made ??= {
        ...core,
        servers: new Servers(),
        cursors: new Cursors(core.runtime.config.workers),
        transactions: new Transactions(),
      };
      return made;
    };
    return {
      logIn: (connection) => logIn(connection, services()),
      refuse,
      startSession: (login) => new Session(login, newConnectionId(), services()).start(),
    };
  },
};
