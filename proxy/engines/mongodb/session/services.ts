import type { Core } from '../../../engine.js';
import type { Servers } from '../backend/servers.js';
import type { Cursors } from './cursors.js';
import type { Transactions } from './transactions.js';

/** What the sessions of one process share. */
export interface Services extends Core {
  servers: Servers;
  cursors: Cursors;
  transactions: Transactions;
}
