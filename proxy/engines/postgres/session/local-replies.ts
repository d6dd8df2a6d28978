import { CONTINUED } from '../../../../shared/engines/postgres/message-reader.js';
import type { Refusal } from '../../../../shared/errors.js';
import type { Outbox } from '../../../sockets/outbox.js';
import { errorResponse, readyForQuery, TRANSACTION } from '../wire/backend-messages.js';
import { FRONTEND } from '../wire/frontend-messages.js';

export const READY = readyForQuery(TRANSACTION.idle);
const IGNORED = new Set([CONTINUED, FRONTEND.flush, FRONTEND.copyData, FRONTEND.copyDone, FRONTEND.copyFail]);

/** Answers, as PostgreSQL would, the messages of a client without a backend that need none or cannot have one. */
export class Detached {
  /**
   * Why no backend is to be had. It holds for all that the client has sent so far: were a pipelined BEGIN alone to
   * fail, the statements behind it would commit one by one.
   */
  refusal: Refusal | undefined = undefined;
  #skipping = false;

  constructor(private readonly output: Outbox) {}

  /** Returns false when the message needs a backend. */
  answer(type: number): boolean {
    if (type === FRONTEND.sync) {
      this.#skipping = false;
      this.output.add(READY);
      return true;
    }
    if (this.#skipping) return true;
    if (type === FRONTEND.query || type === FRONTEND.functionCall) {
      if (!this.refusal) return false;
      this.output.add(errorResponse(this.refusal, 'ERROR'));
      this.output.add(READY);
    } else if (!IGNORED.has(type)) {
      if (!this.refusal) return false;
      this.output.add(errorResponse(this.refusal, 'ERROR'));
      this.#skipping = true;
    }
    return true;
  }
}
