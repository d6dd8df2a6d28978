import { CONTINUED } from '../../../../shared/engines/postgres/message-reader.js';
import type { Refusal } from '../../../../shared/errors.js';
import type { Outbox } from '../../../sockets/outbox.js';
import { NOTHING_REPORTED, type ReportedParameters } from '../backend/reported-parameters.js';
import { backendKeyData, errorResponse, readyForQuery, TRANSACTION } from '../wire/backend-messages.js';
import { FRONTEND } from '../wire/frontend-messages.js';

export const READY = readyForQuery(TRANSACTION.idle);
const IGNORED = new Set([CONTINUED, FRONTEND.flush, FRONTEND.copyData, FRONTEND.copyDone, FRONTEND.copyFail]);

/** Answers, as PostgreSQL would, the messages of a client without a backend that need none or cannot have one. */
export class LocalReplies {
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

/** Keeps one client told of the server's parameters, whichever backend it is on. */
export class ParameterReporter {
  #told = NOTHING_REPORTED;

  constructor(
    private readonly output: Outbox,
    public cancelKey: Buffer,
  ) {}

  get loggedIn(): boolean {
    return this.#told !== NOTHING_REPORTED;
  }

  /** A backend reports the last client's until it has answered this one. */
  get application(): string {
    return this.#told.values.get('application_name') ?? '';
  }

  get encoding(): string {
    // It goes into SQL, and a login during a hold may echo whatever the client sent.
    return /^\w+$/.exec(this.#told.values.get('client_encoding') ?? '')?.[0] ?? 'UTF8';
  }

  /** The last messages of a login. */
  finishLogin(parameters: ReportedParameters): void {
    this.#told = parameters;
    this.output.add(parameters.messages);
    this.output.add(backendKeyData(this.cancelKey));
    this.output.add(READY);
  }

  /** Returns whether anything had changed. */
  update(parameters: ReportedParameters): boolean {
    if (parameters === this.#told || parameters.key === this.#told.key) return false;
    this.output.add(parameters.changesSince(this.#told));
    this.#told = parameters;
    return true;
  }
}
