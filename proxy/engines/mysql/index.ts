import { randomInt } from 'node:crypto';
import { MYSQL } from '../../../shared/engines/mysql/descriptor.js';
import { redactSql } from '../../../shared/engines/mysql/sql/redact.js';
import { CAPABILITY, COLLATION } from '../../../shared/engines/mysql/wire/constants.js';
import { MAX_STORED_SQL } from '../../../shared/redact.js';
import type { WireEngine } from '../../engine.js';
import { endAbandonedBackends } from './backend/inspector.js';
import { Servers } from './backend/pool.js';
import { SessionState } from './backend/state.js';
import { logIn, refuse } from './login.js';
import { Client } from './session/client.js';
import { Commands, FIRST_CLIENT_ID } from './session/commands.js';
import { Session } from './session/session.js';

/** The gateway's stream starts just after a login like this. */
const GATEWAY_CLIENT = {
  collation: COLLATION.utf8mb4,
  capabilities:
    CAPABILITY.protocol41 |
    CAPABILITY.deprecateEof |
    CAPABILITY.foundRows |
    CAPABILITY.multiStatements |
    CAPABILITY.psMultiResults,
};

export const mysql: WireEngine = {
  name: MYSQL.name,
  ports: { pooled: 'mysqlPort' },
  redact: (text) => redactSql(Buffer.from(text.slice(0, MAX_STORED_SQL + 1), 'latin1')),
  isOwnStatement: (text) => /^\/\* tenantry \*\/ (BEGIN|START TRANSACTION( READ ONLY)?|COMMIT|ROLLBACK)$/.test(text),
  endBackends: endAbandonedBackends,

  start(core) {
    const services = { ...core, servers: new Servers() };
    return {
      logIn: (connection) => logIn(connection, services),
      refuse,
      startSession(login) {
        const client = new Client(
          login.stream,
          FIRST_CLIENT_ID + randomInt(FIRST_CLIENT_ID),
          GATEWAY_CLIENT.capabilities,
        );
        // HTTP results are cut. One row more tells that they were, and the server stops there by itself.
        const selectLimit = login.route.current.settings.max_rows_per_query + 1;
        const session = new Session(login, client, new SessionState({ ...GATEWAY_CLIENT, selectLimit }), services);
        void new Commands(client, session).serve();
        return session;
      },
    };
  },
};
