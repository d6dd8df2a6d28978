import { SQLSTATE, WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Backend } from '../backend/backend.js';
import { Reply } from '../backend/replies.js';
import type { Incoming } from '../client/incoming.js';
import { FRONTEND, flush, sync } from '../wire/frontend-messages.js';

/** Replies show only when the backend flushes, so the timeout's clock sees a long batch in steps of this share. */
const TIMEOUT_MS_PER_UNFLUSHED_STATEMENT = 2_000;

/** Paces one client's messages on their way to a backend: long ones in pieces, COPY data, and pauses for replies. */
export class Flow {
  /** Nothing more is to be sent until the backend has answered all it owes, or asks for COPY data. */
  holding = false;
  /** Whether the rest of a long message goes to the backend. */
  streaming = false;
  /** Messages that stand in for a Query, and come before the client's next. */
  expansion: Incoming | undefined = undefined;
  /** Executes since the backend last had cause to flush. */
  unflushed = 0;
  /** A Sync was dropped during COPY before any data, which the backend would have seen had it failed by then. */
  #syncWithheld = false;

  reset(): void {
    this.holding = this.streaming = this.#syncWithheld = false;
    this.expansion = undefined;
  }

  forward(backend: Backend, reply: Reply, { bytes, start, end }: Incoming): true {
    this.streaming = true;
    backend.send(reply, bytes, start, end);
    return true;
  }

  holdUntilAnswered(backend: Backend): void {
    if (!backend.replies.head) return;
    this.holding = true;
    if (backend.replies.unsynced) backend.pass(flush);
  }

  /** Called after each Execute, which is the current message of `input`. */
  flushInTime(backend: Backend, { bytes, end }: Incoming, timeoutMs: number): void {
    if (++this.unflushed * TIMEOUT_MS_PER_UNFLUSHED_STATEMENT < timeoutMs || timeoutMs === 0) return;
    if (!this.holding && bytes[end] !== FRONTEND.sync) backend.pass(flush);
    this.unflushed = 1;
  }

  /** Whether the backend reads a Sync or skips it depends on when its COPY fails, so none is sent meanwhile. */
  duringCopy(backend: Backend, { type, bytes, start, end }: Incoming): true {
    if (type === FRONTEND.sync || type === FRONTEND.flush) {
      this.#syncWithheld ||= type === FRONTEND.sync && this.unflushed > 0;
      return true;
    }
    if (type !== FRONTEND.copyData && type !== FRONTEND.copyDone && type !== FRONTEND.copyFail) {
      throw new WireError(SQLSTATE.protocolViolation, 'unexpected message during COPY from stdin');
    }
    this.streaming = true;
    this.#syncWithheld = false;
    this.unflushed = 0;
    backend.pass(bytes, start, end);
    if (type === FRONTEND.copyData) return true;
    backend.replies.copyingIn = false;
    // The same Query may hold another COPY.
    if (backend.replies.head?.request === 'query') this.holdUntilAnswered(backend);
    return true;
  }

  /** Called when the backend has read a chunk. */
  onProgress(backend: Backend): void {
    const { head, copyingIn } = backend.replies;
    if (!head || copyingIn) this.holding = false;
    if (!this.#syncWithheld || copyingIn) return;
    this.#syncWithheld = false;
    backend.send(new Reply('sync', 'client'), sync);
  }
}
