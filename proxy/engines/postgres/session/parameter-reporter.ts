import type { Outbox } from '../../../sockets/outbox.js';
import { NOTHING_REPORTED, type ReportedParameters } from '../backend/reported-parameters.js';
import { backendKeyData } from '../wire/backend-messages.js';
import { READY } from './local-replies.js';

/** Keeps one client told of the server's parameters, whichever backend it is on. */
export class Announcer {
  #told = NOTHING_REPORTED;

  constructor(
    private readonly output: Outbox,
    public cancelKey: Buffer,
  ) {}

  get greeted(): boolean {
    return this.#told !== NOTHING_REPORTED;
  }

  get encoding(): string {
    // It goes into SQL, and a greeting during a hold may echo whatever the client sent.
    return /^\w+$/.exec(this.#told.values.get('client_encoding') ?? '')?.[0] ?? 'UTF8';
  }

  /** The last messages of a login. */
  greet(parameters: ReportedParameters): void {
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
