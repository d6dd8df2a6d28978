import { SQLSTATE, WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Refusal } from '../../../../shared/errors.js';
import type { Loss } from '../backend/backend.js';
import type { Channel } from '../backend/backend-statements.js';
import { Reply } from '../backend/replies.js';
import type { Sql } from '../sql/sql.js';
import type { SessionState } from '../state/session-state.js';
import * as frontend from '../wire/frontend-messages.js';

/** A syntax error, in a failed transaction too, that explains itself in the server's log. */
export const UNRUNNABLE = '"Tenantry refused a statement"';
const QUERY = frontend.query(UNRUNNABLE);

/**
 * The reply to a message that is sent to fail in the place of a refused one. The client gets `reason` for the server's
 * error, while its transaction and its pipeline end up exactly as PostgreSQL leaves them after any error.
 */
export class RefusedMessage extends Reply {
  constructor(
    request: 'query' | 'parse',
    readonly reason: Refusal,
    sql: Sql | undefined,
    readonly routine?: string,
  ) {
    super(request, 'client', sql);
  }

  /** A refused Parse keeps its `name`, since one of the unnamed statement drops that even when it fails. */
  sendTo(backend: Channel, name = 'tenantry:refused'): void {
    backend.send(this, this.request === 'query' ? QUERY : frontend.parse(name, frontend.untypedDefinition(UNRUNNABLE)));
  }
}

export function staleShape(): Refusal {
  return new WireError(SQLSTATE.featureNotSupported, 'cached plan must not change result type');
}

const MAX_REPLAYS = 20;
/** A backend that fails later than this was alive when it got the client's message. */
const FOUND_DEAD_WITHIN_MS = 250;

/** A try at running a client's input, of which the client has been told nothing. */
export interface Attempt {
  /** 1 for the first. */
  number: number;
  startedAt: number;
  /** The backend sent something meanwhile. */
  answered: boolean;
  isLogin: boolean;
}

/** Whether the input can go to another backend with no risk that any of it takes effect twice. */
export function mayReplay({ error, unrun, silent }: Loss, attempt: Attempt, state: SessionState): boolean {
  if (silent || attempt.number > MAX_REPLAYS) return false;
  // The client's own settings would fail on any backend; a cancel or a timeout that the last client left would not.
  if (unrun) return error?.sqlstate === SQLSTATE.queryCanceled || (!attempt.isLogin && attempt.number === 1);
  if (attempt.answered && !error) return false;
  if (performance.now() - attempt.startedAt > FOUND_DEAD_WITHIN_MS) return false;
  // A server that says farewell before any other reply has rolled back what it began, unless that commits by itself.
  return !state.active || (error?.sqlstate.startsWith('57P') === true && !state.mayHaveCommitted);
}

export function cancelled(): Refusal {
  return new WireError(SQLSTATE.queryCanceled, 'canceling statement due to user request');
}

export function moved(): Refusal {
  const message = 'terminating connection because the database is being moved, restored or copied';
  return new WireError(SQLSTATE.adminShutdown, message, 'Connect again. No transaction was open.');
}

export function evicted(): Refusal {
  const message = 'terminating connection because its backend is needed by another database';
  const hint =
    "The server's backends were all held. End transactions sooner, and close idle connections to the direct port.";
  return new WireError(SQLSTATE.adminShutdown, message, hint);
}
