import type { Runtime } from '../../../shared/runtime.js';
import type { Capacity } from '../../capacity/permits.js';
import type { Login, RelayedClient, RelayServices } from '../../clients/session.js';
import { Pools } from '../../pool/pools.js';
import { Statistics } from '../../statistics/statistics.js';
import { SharedListeners } from './listen/shared-listener.js';
import { Session } from './session/session.js';
import { startupSettings } from './state/settings.js';

export type { Login, RelayedClient };

/** The last phase of a connection. A process has one, which holds its pools. */
export interface Relay {
  /** Throws a `WireError` for start-up parameters that cannot be read, and then has not touched the stream. */
  start(login: Login): RelayedClient;
  /** Closes every backend. End the clients first. */
  close(): Promise<void>;
}

export function createRelay(runtime: Runtime, capacity: Capacity, ask: RelayServices['ask']): Relay {
  const { autoPrepare, idleInTransactionMs } = runtime.config;
  const pools = new Pools(runtime, capacity);
  const statistics = new Statistics(runtime);
  const listeners = new SharedListeners(pools);
  const services: RelayServices = {
    log: runtime.log,
    listeners,
    ask,
    pools,
    statistics,
    autoPrepare,
    idleInTransactionMs,
  };
  return {
    start({ parameters, unread, ...login }) {
      const session = new Session(login, startupSettings(parameters), services);
      session.start(unread);
      return session;
    },
    async close() {
      await Promise.all([pools.close(), statistics.close()]);
    },
  };
}
