import { SQLSTATE } from '../../../shared/errors.js';
import { type Candidate, Copy } from '../../pool/auto-prepare.js';
import type { Backend } from '../../pool/backend.js';
import type { ClientStatements } from '../../pool/client-statements.js';
import { Reply } from '../../pool/replies.js';
import type { Definition, Sql } from '../../pool/sql.js';
import { BACKEND, parseComplete, readError } from '../../wire/backend-messages.js';
import * as frontend from '../../wire/frontend-messages.js';
import { HEADER_BYTES, lengthAt, type MessageReader } from '../../wire/reader.js';

const { FRONTEND } = frontend;
/** Trying again would defeat these. */
const FINAL_ERRORS: string[] = [SQLSTATE.queryCanceled, '55P03', '40P01'];
const DESCRIBE = frontend.describe(frontend.TARGET.portal, '');
const EXECUTE = frontend.execute('');

/** Runs what a client sent through a statement that the proxy has prepared for all clients. */
export class Shortcut {
  /** The statement failed to parse or bind. The client has been told nothing, so its messages can run as they came. */
  failed = false;
  /** The client has been told something, so there is no way back. */
  #told = false;

  constructor(
    readonly candidate: Candidate,
    readonly definition: Definition,
    private readonly backend: Backend,
    private readonly settingsKey: string,
  ) {
    backend.provisional++;
  }

  /** Whether the current Parse is followed, in the same chunk, by one run of it and a Sync. */
  static fits({ bytes, end }: MessageReader): boolean {
    if (bytes[end + HEADER_BYTES] !== 0 || bytes[end + HEADER_BYTES + 1] !== 0) return false;
    let at = skip(bytes, end, FRONTEND.bind);
    if (bytes[at] === FRONTEND.describe && bytes[at + HEADER_BYTES] === frontend.TARGET.portal) {
      at = skip(bytes, at, FRONTEND.describe);
    }
    return skip(bytes, skip(bytes, at, FRONTEND.execute), FRONTEND.sync) <= bytes.length;
  }

  /** In the place of the client's Parse, which is the current message of `input`. */
  parse({ bytes, end }: MessageReader, statements: ClientStatements): void {
    statements.setUnnamed(this.definition);
    if (this.#reuse()) return;
    const parameterCount = frontend.bindParameters(bytes.subarray(end + HEADER_BYTES + 2)).length;
    this.#prepare(this.definition.sql, parameterCount, statements);
  }

  /** In the place of the client's Bind. */
  bind({ bytes, start, end }: MessageReader): void {
    const { backend } = this;
    const reply = this.#bindReply(this.definition.sql);
    let acknowledged = false;
    reply.watch = (type, body) => {
      if (this.#takesBack(type, body)) return false;
      if (!acknowledged) backend.user?.output.add(parseComplete);
      acknowledged = true;
      return true;
    };
    backend.send(reply, frontend.rebind(this.candidate.name, bytes, start, end));
  }

  /** In the place of a Query of `sql`, which is the definition with `keys` written in. */
  query(sql: Sql, keys: readonly number[], statements: ClientStatements): void {
    const { backend, candidate } = this;
    statements.setUnnamed(undefined);
    if (!this.#reuse()) this.#prepare(sql, keys.length, statements);
    const reply = this.#bindReply(sql);
    reply.watch = (type, body) => type !== BACKEND.bindComplete && !this.#takesBack(type, body);
    backend.send(reply, frontend.bindIntegers(candidate.name, keys));
    backend.send(new Reply('describe', 'client'), DESCRIBE);
    backend.send(new Reply('execute', 'client', sql), EXECUTE);
    backend.send(new Reply('sync', 'client'), frontend.sync);
  }

  #reuse(): boolean {
    return this.candidate.reuse(this.backend.statements, this.settingsKey, performance.now());
  }

  #prepare(sql: Sql, parameterCount: number, statements: ClientStatements): void {
    const { backend, candidate } = this;
    const reply = new Reply('parse', 'client', sql);
    reply.watch = (type, body) => {
      if (type === BACKEND.errorResponse) statements.setUnnamed(undefined);
      const takenBack = this.#takesBack(type, body);
      candidate.barred ||= takenBack || type === BACKEND.noticeResponse;
      return !takenBack && type !== BACKEND.parseComplete;
    };
    backend.statements.vacate(candidate.name);
    backend.statements.makeRoom();
    backend.statements.expect(candidate.name, new Copy(this.settingsKey, parameterCount), reply);
    backend.send(reply, frontend.parse(candidate.name, this.definition.body));
  }

  #bindReply(sql: Sql): Reply {
    const reply = new Reply('bind', 'client', sql);
    reply.onEnd = () => {
      this.backend.provisional--;
    };
    return reply;
  }

  /** Given an error that the client's own messages might not meet, hides it and all the replies behind it. */
  #takesBack(type: number, body: Buffer): boolean {
    this.#told ||= type === BACKEND.noticeResponse;
    if (type !== BACKEND.errorResponse || this.#told || FINAL_ERRORS.includes(readError(body).sqlstate)) return false;
    const { statements, replies } = this.backend;
    this.failed = true;
    statements.held.settled.set(this.candidate.name, {});
    for (let reply = replies.head; reply; reply = reply.next) reply.audience = 'proxy';
    return true;
  }
}

/** Where the message at `at` ends, if it is of this type. */
function skip(bytes: Buffer, at: number, type: number): number {
  return at + HEADER_BYTES <= bytes.length && bytes[at] === type ? at + lengthAt(bytes, at) : Number.NaN;
}
