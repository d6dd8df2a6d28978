/**
 * libpq's PQprepare blocks its thread. Were it to wait for a backend, it could be waiting for another connection of
 * that thread, as in pgbench. So a Parse that PostgreSQL has already accepted from another client needs none.
 */
import { LRUCache } from 'lru-cache';
import { HEADER_BYTES, lengthAt } from '../../../../shared/engines/postgres/message-reader.js';
import type { Reply } from '../backend/replies.js';
import type { Incoming } from '../client/incoming.js';
import type { Statement } from '../state/client-statements.js';
import { BACKEND } from '../wire/backend-messages.js';
import { FRONTEND, nameAt, nameEnd } from '../wire/frontend-messages.js';
import { UNBOUND } from './guard.js';
import type { StatementPolicy } from './statement-policy.js';

const accepted = new LRUCache<string, Statement>({
  max: 5_000,
  maxSize: 2 << 20,
  maxEntrySize: 16 << 10,
  sizeCalculation: (_, key) => key.length,
});

function keyOf({ pool, state }: StatementPolicy, body: string): string {
  return [pool.route.database.id, pool.role, pool.schema.generation, state.settings.meaningKey, body].join('\0');
}

/** Notes `statement` once `reply` accepts it, unless it may rest on something that only this client has. */
export function rememberIfAccepted(policy: StatementPolicy, statement: Statement, reply: Reply): void {
  const { state } = policy;
  const { sql, definition, context } = statement;
  if (definition === undefined || context === undefined || sql.usesPrepared) return;
  if (state.pins.size > 0 || state.ranDdl || state.madeTempObjects) return;
  const key = keyOf(policy, definition);
  reply.watch = (type) => {
    if (type === BACKEND.parseComplete) accepted.set(key, statement);
    return true;
  };
}

/** Whether the current message is a Parse that is not run before the next Sync. */
export function parsesAlone({ type, bytes, end }: Incoming): boolean {
  if (type !== FRONTEND.parse) return false;
  const described = bytes[end] === FRONTEND.describe && end + HEADER_BYTES <= bytes.length;
  return bytes[described ? end + lengthAt(bytes, end) : end] === FRONTEND.sync;
}

/** Gives the client the known statement that its current message prepares, if only a Sync follows. */
export function adoptKnown(policy: StatementPolicy, { type, bytes, start, end, definition }: Incoming): boolean {
  if (type !== FRONTEND.parse || !definition || bytes[end] !== FRONTEND.sync) return false;
  const { pool, guard, statements } = policy;
  if (pool.direct || pool.idle.count > 0) return false;
  const name = nameAt(bytes, start + HEADER_BYTES, nameEnd(bytes, start + HEADER_BYTES, end));
  const known = accepted.get(keyOf(policy, definition.body));
  if (!known || !name || statements.get(name)) return false;
  if (guard.refuse(pool.route, known.sql, UNBOUND) ?? statements.refuseAnother(definition.body.length)) return false;
  statements.adopt(name, known);
  return true;
}
