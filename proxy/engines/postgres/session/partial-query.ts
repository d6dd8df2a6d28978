import type { Refusal } from '../../../../shared/errors.js';
import { Incoming } from '../client/incoming.js';
import type { Sql } from '../sql/sql.js';
import { query } from '../wire/frontend-messages.js';
import { UNRUNNABLE } from './refusal.js';
import type { Screening } from './statement-policy.js';

/**
 * PostgreSQL runs the statements of a Query that come before one which it refuses. This gives them as a Query of their
 * own, to be checked like any other, which ends in a statement that fails when its turn comes.
 */
export function upToRefusal({ guard, pool }: Screening, { text, facts }: Sql): Incoming | undefined {
  let reason: Refusal | undefined;
  const refused = facts.statements.find((statement) => {
    reason = guard.refuseInTurn(pool.route, statement);
    return reason !== undefined;
  });
  if (!refused || refused === facts.statements[0]) return undefined;
  guard.deferred = reason;
  const input = new Incoming();
  input.push(query(`${text.slice(0, refused.start)}SELECT ${UNRUNNABLE}`));
  return input;
}
