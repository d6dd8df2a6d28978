import { SQLSTATE, WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Refusal } from '../../../../shared/errors.js';
import { SUSPECT_SILENCE_MS } from '../../../pool/budget.js';
import type { Backend } from '../backend/backend.js';

/** A statement can catch a cancel request and go on, so it has this long to stop before its session is ended. */
const OBEY_CANCEL_WITHIN_MS = 2_000;
/** A COPY in the same Query as one of these is timed with it, since the server does not say when each begins. */
const NEVER_EXEMPT = new Set('SELECT INSERT UPDATE DELETE MERGE CALL DO EXECUTE EXPLAIN FETCH MOVE DECLARE'.split(' '));

interface TimeLimits {
  /** 0 is none. */
  queryMs: number;
  idleMs: number;
}

/** `cancel`: the statement is over its time. `check`: the server has been silent for long. An error ends the session. */
type Verdict = 'cancel' | 'check' | Refusal | undefined;

/** Times a session's use of its backend. It lives in the proxy, so no SET can lift it. */
export class Watchdog {
  /** It has asked for a cancel since the last ReadyForQuery. */
  struck = false;
  #clientHeardAt: number;
  #lastTick: number;
  #cancelledAt = 0;
  /** The `busySince` of the statement that was cancelled for its time. */
  #overdue: number | undefined;

  constructor(now: number) {
    this.#clientHeardAt = this.#lastTick = now;
  }

  judge(backend: Backend, client: { spoke: boolean }, now: number, { queryMs, idleMs }: TimeLimits): Verdict {
    const { head, copyingIn, idle } = backend.replies;
    const sinceLastTick = now - Math.max(this.#lastTick, backend.busySince);
    const overdue = this.#overdue === backend.busySince;
    this.#lastTick = now;
    if (client.spoke) this.#clientHeardAt = now;
    client.spoke = false;

    if (!head || copyingIn || backend.paused) {
      // Time spent waiting for the client is not the statement's.
      if (head && !overdue) backend.busySince += sinceLastTick;
      const silentFor = now - Math.max(backend.heardAt, this.#clientHeardAt);
      if (idleMs === 0 || silentFor <= idleMs || (idle && !backend.paused)) return undefined;
      const hint = `A connection may stay silent for ${idleMs} ms while it has a transaction open or a result unread.`;
      return new WireError('25P03', 'terminating connection due to idle-in-transaction timeout', hint);
    }
    if (overdue) return now - this.#cancelledAt > OBEY_CANCEL_WITHIN_MS ? overTime(queryMs) : undefined;
    if (queryMs > 0 && now - backend.busySince > queryMs && !awaitsCopy(backend)) {
      this.#overdue = backend.busySince;
      this.#cancelledAt = now;
      this.struck = true;
      return 'cancel';
    }
    return now - Math.max(backend.heardAt, backend.busySince) > SUSPECT_SILENCE_MS ? 'check' : undefined;
  }
}

export function overTime(limitMs: number): Refusal {
  const hint = `query_timeout_ms is ${limitMs} for this database. Change it in the workspace's settings.`;
  return new WireError(SQLSTATE.queryCanceled, 'canceling statement due to statement timeout', hint);
}

function awaitsCopy({ replies }: Backend): boolean {
  let reply = replies.head;
  while (reply && !(reply.sql && (reply.request === 'query' || reply.request === 'execute'))) reply = reply.next;
  const sql = reply?.sql;
  return sql?.copies !== undefined && !sql.facts.statements.some(({ kind }) => NEVER_EXEMPT.has(kind));
}
