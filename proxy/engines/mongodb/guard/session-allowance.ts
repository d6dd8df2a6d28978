import { type Command, documentsOf } from '../../../../shared/engines/mongodb/messages.js';
import { Refusal } from '../../../../shared/errors.js';

/** A server forgets unused sessions this often. Until then, a million of them keep all its clients from starting one. */
const PERIOD_MS = 300_000;
const MAX_SESSIONS = 50_000;
const TOO_MANY = new Refusal(
  'too-many-connections',
  `this database has used ${MAX_SESSIONS} sessions within five minutes`,
  'Keep one client for the whole program, and end each session that it starts.',
);

/** Counts the sessions that the clients of one pool have the server keep. */
export class SessionAllowance {
  readonly #seen = new Set<string | symbol>();
  #until = 0;

  check(command: Command): void {
    const id = command.fields.get('lsid');
    if (id) this.#count(id.bytes.toString('latin1', id.at, id.end));
    if (command.name === 'startSession') this.#count(Symbol());
    if (command.name !== 'refreshSessions') return;
    for (const one of documentsOf(command.subject)) this.#count(one.toString('latin1'));
  }

  #count(id: string | symbol): void {
    if (this.#seen.has(id)) return;
    if (performance.now() > this.#until) {
      this.#seen.clear();
      this.#until = performance.now() + PERIOD_MS;
    }
    if (this.#seen.size === MAX_SESSIONS) throw TOO_MANY;
    this.#seen.add(id);
  }
}
