import { loginRole } from '../../../../shared/engines/postgres/roles.js';
import { type ClientReport, shortened } from '../../../clients/questions.js';
import { TRANSACTION } from '../wire/backend-messages.js';
import type { Lessee } from './lease.js';

const STATES: Record<number, string> = {
  [TRANSACTION.idle]: 'idle',
  [TRANSACTION.open]: 'idle in transaction',
  [TRANSACTION.failed]: 'idle in transaction (aborted)',
};

/** A client that waits for a backend counts as running what it has sent. */
export function reportOf(session: Lessee, waiting: boolean): ClientReport {
  const { lease, pool, metrics, identity, client, state, login } = session;
  const backend = lease?.backend;
  let running = backend?.replies.head;
  while (running && (running.isPrelude || !running.sql)) running = running.next;
  const sent = running?.sql ?? (waiting ? client.input.definition?.sql : undefined);
  return {
    pid: identity.pid,
    backendPid: backend?.pid,
    database: pool.route.name,
    role: login.grant.role,
    user: loginRole(pool.route.database.name, pool.role),
    application:
      backend?.parameters.values.get('application_name') ?? state.settings.values.get('application_name') ?? '',
    state: running || waiting ? 'active' : (STATES[backend?.replies.status ?? TRANSACTION.idle] as string),
    query: sent ? shortened(sent.text) : metrics.lastText,
    connectedAt: performance.timeOrigin + metrics.connectedAt,
    changedAt: performance.timeOrigin + (running && backend ? backend.busySince : metrics.lastAt),
  };
}
