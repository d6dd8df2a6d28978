import { POSTGRES } from '../../../shared/engines/postgres/descriptor.js';
import { isOwnStatement } from '../../../shared/engines/postgres/sql/own-statements.js';
import { redactSql } from '../../../shared/engines/postgres/sql/redact.js';
import { sqlstateOf } from '../../../shared/engines/postgres/sqlstate.js';
import { MAX_STORED_SQL } from '../../../shared/redact.js';
import type { WireEngine } from '../../engine.js';
import { SharedListeners } from './listen/shared-listener.js';
import { logIn } from './login.js';
import { PostgresPool } from './pool/pool.js';
import { type Services, Session } from './session/session.js';
import { Schemas } from './state/schemas.js';
import { Settings } from './state/settings.js';
import { endAbandonedBackends } from './watch/abandoned-backends.js';
import { watchPromotions } from './watch/promotions.js';
import { OveruseWatch } from './watch/resource-watch.js';
import { errorResponse } from './wire/backend-messages.js';

export const postgres: WireEngine = {
  name: POSTGRES.name,
  ports: { pooled: 'proxyPort', direct: 'directPort' },
  redact: (text) => redactSql(Buffer.from(text.slice(0, MAX_STORED_SQL + 1), 'latin1')),
  isOwnStatement,
  endBackends: endAbandonedBackends,

  start(core) {
    const schemas = new Schemas(core.runtime);
    const poolFor: Services['poolFor'] = (route, role, mode) =>
      core.pools.poolFor(route, role, mode, (setup) => new PostgresPool(setup, schemas));
    const services = {
      ...core,
      schemas,
      poolFor,
      listeners: new SharedListeners((route) => poolFor(route, 'read', 'direct')),
    };
    return {
      logIn: (connection) => logIn(connection, services),
      startSession: (login) => new Session(login, new Settings(new Map()), services).start(Buffer.alloc(0)),
      refuse(connection, refusal) {
        connection.close(errorResponse(refusal, 'FATAL'));
        return sqlstateOf(refusal);
      },
    };
  },

  async watchServers(runtime, evict) {
    const watch = new OveruseWatch(runtime, evict);
    await watch.readServers();
    const stopFollowing = await watchPromotions(runtime);
    return () => {
      stopFollowing();
      watch.close();
    };
  },
};
