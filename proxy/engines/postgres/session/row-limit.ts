import { SQLSTATE, WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Channel } from '../backend/backend-statements.js';
import type { Reply } from '../backend/replies.js';
import type { Sql } from '../sql/sql.js';
import { BACKEND } from '../wire/backend-messages.js';
import * as frontend from '../wire/frontend-messages.js';
import { RefusedMessage } from './errors.js';

const KINDS_WITH_ROWS = new Set(['SELECT', 'FETCH', 'EXECUTE', 'EXPLAIN', 'SHOW']);

export function mayReturnRows({ facts, text, copies }: Sql): boolean {
  if (copies === 'in') return false;
  return facts.statements.some(({ kind }) => KINDS_WITH_ROWS.has(kind)) || (!copies && /returning/i.test(text));
}

/**
 * A Query as one batch of the extended protocol. A Query may have committed by the time its rows are counted; an
 * Execute stops at a row limit and can still be failed.
 */
export function asBatch({ facts, text }: Sql): Buffer {
  const run = [frontend.bind('', ''), frontend.describe(frontend.TARGET.portal, ''), frontend.execute('')];
  const statements = facts.statements.flatMap(({ start, end }, index) => [
    // The first keeps what stands before it, so that an error's position is right.
    frontend.parse('', frontend.untypedDefinition(text.slice(index === 0 ? 0 : start, end))),
    ...run,
  ]);
  return Buffer.concat([...statements, frontend.sync]);
}

/** Counts the rows of `reply` into `portal`, and fails the statement on the first beyond `limit`. */
export function failBeyond(limit: number, portal: { rows: number }, reply: Reply, backend: Channel): void {
  const { watch, onEnd } = reply;
  reply.watch = (type, body) => {
    if (type === BACKEND.dataRow) portal.rows++;
    if (portal.rows > limit) return type === BACKEND.errorResponse;
    return watch?.(type, body) ?? true;
  };
  reply.onEnd = (outcome) => {
    onEnd?.(outcome);
    if (outcome !== 'done' || portal.rows <= limit) return;
    const message = `the result has more than ${limit} rows`;
    const hint = 'Add a LIMIT, or raise max_rows_per_query, or turn off limit_wire_rows.';
    new RefusedMessage('parse', new WireError(SQLSTATE.programLimitExceeded, message, hint), reply.sql).sendTo(backend);
  };
}
