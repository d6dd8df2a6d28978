/**
 * Capture hears of a block or call that wrote no row only after its message. If that goes on to open a savepoint or
 * another transaction, a later rollback would take the news back but not the call. So an anchor is put in between.
 */
import { ANCHOR } from '../../../../shared/engines/postgres/sql/client-mark.js';
import type { Reply } from '../backend/replies.js';
import { type Sql, sqlOf } from '../sql/sql.js';
import { BACKEND } from '../wire/backend-messages.js';

/** Undefined if it needs none. */
export function withAnchors({ text, facts: { statements } }: Sql): Sql | undefined {
  const lastBegin = statements.findLastIndex(({ kind }) => kind === 'BEGIN' || kind === 'START');
  let anchored = '';
  let copied = 0;
  let called = false;
  for (const [index, { kind, start }] of statements.entries()) {
    if (called && (kind === 'SAVEPOINT' || (index < lastBegin && (kind === 'COMMIT' || kind === 'END')))) {
      anchored += `${text.slice(copied, start)}${ANCHOR};`;
      copied = start;
      called = false;
    } else called ||= kind === 'DO' || kind === 'CALL' || kind === 'SELECT';
  }
  return anchored ? sqlOf(anchored + text.slice(copied)) : undefined;
}

export function hideAnchors(reply: Reply, { text, facts }: Sql): void {
  const { watch } = reply;
  let done = 0;
  reply.watch = (type, body) => {
    const statement = type === BACKEND.commandComplete ? facts.statements[done++] : undefined;
    if (statement && text.slice(statement.start, statement.end) === ANCHOR) return false;
    return watch?.(type, body) ?? true;
  };
}
