import { SQLSTATE, WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Refusal } from '../../../../shared/errors.js';
import type { Channel } from '../backend/backend-statements.js';
import { Reply } from '../backend/replies.js';
import type { Sql } from '../sql/sql.js';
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
