import { HEADER_BYTES, lengthAt, type MessageReader } from '../../../../shared/engines/postgres/message-reader.js';
import { SQLSTATE } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Backend } from '../backend/backend.js';
import { Reply } from '../backend/replies.js';
import type { Sql } from '../sql/sql.js';
import type { RepeatedStatement } from '../state/auto-prepare.js';
import type { ClientStatements } from '../state/client-statements.js';
import { BACKEND, parseComplete, readError } from '../wire/backend-messages.js';
import { message } from '../wire/encode.js';
import * as frontend from '../wire/frontend-messages.js';

const { FRONTEND } = frontend;
/** Trying again would defeat these. */
const FINAL_ERRORS: string[] = [SQLSTATE.queryCanceled, '55P03', '40P01'];
const INTEGER = /^(0|-?[1-9]\d{0,9})$/;
const DESCRIBE = frontend.describe(frontend.TARGET.portal, '');
const EXECUTE = frontend.execute('');

/** Runs what a client sent through a statement that the proxy has prepared for all clients. */
export class AutoPreparedRun {
  /** The statement failed to parse or bind. The client has been told nothing, so its messages can run as they came. */
  failed = false;

  constructor(
    readonly candidate: RepeatedStatement,
    private readonly backend: Backend,
    private readonly settingsKey: string,
    /** The client has been told something, so there is no way back. */
    private told: boolean,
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

  /**
   * Whether the Bind behind the current Parse has only short whole numbers, as text. Those mean the same under
   * whatever type a change of schema may have given their columns, or else fail to bind.
   */
  static bindsIntegers({ bytes, end }: MessageReader): boolean {
    const rest = bytes.subarray(end + HEADER_BYTES + 2, end + lengthAt(bytes, end));
    const formats = rest.length < 2 ? 0 : rest.readUInt16BE(0);
    for (let at = 2; at < 2 + 2 * formats; at++) if (rest[at] !== 0) return false;
    return frontend.bindParameters(rest).every((value) => value && INTEGER.test(value.toString('latin1', 0, 12)));
  }

  /** In the place of the client's Parse. */
  parse(statements: ClientStatements): void {
    const { definition } = this.candidate;
    statements.setUnnamed(definition);
    if (!this.#reuse()) this.#prepare(definition.sql, statements);
  }

  /** In the place of the client's Bind. */
  bind({ bytes, start, end }: MessageReader): void {
    const { backend } = this;
    const reply = this.#bindReply(this.candidate.definition.sql);
    let acknowledged = false;
    reply.watch = (type, body) => {
      if (this.#takesBack(type, body)) return false;
      if (!acknowledged) backend.user?.output?.add(parseComplete);
      acknowledged = true;
      return true;
    };
    backend.send(reply, frontend.rebind(this.candidate.name, bytes, start, end));
  }

  /** In the place of a Query of `sql`, which is the definition with `keys` written in. */
  query(sql: Sql, keys: readonly number[], statements: ClientStatements): void {
    const { backend, candidate } = this;
    statements.setUnnamed(undefined);
    if (!this.#reuse()) this.#prepare(sql, statements);
    const reply = this.#bindReply(sql);
    reply.watch = (type, body) => type !== BACKEND.bindComplete && !this.#takesBack(type, body);
    backend.send(reply, frontend.bindIntegers(candidate.name, keys));
    const [execute, sync] = [new Reply('execute', 'client', sql), new Reply('sync', 'client')];
    if (!sql.writes) backend.send(new Reply('describe', 'client'), DESCRIBE);
    else if (!this.told) this.#completeOnCommit(execute, sync);
    backend.send(execute, EXECUTE);
    backend.send(sync, frontend.sync);
  }

  /** A Query is not reported complete before its commit, which a deferred constraint can still fail. */
  #completeOnCommit(execute: Reply, sync: Reply): void {
    let complete: Buffer | undefined;
    execute.watch = (type, body) => {
      if (type === BACKEND.commandComplete) complete = message('C', body);
      return type !== BACKEND.commandComplete;
    };
    sync.watch = (type) => {
      if (type === BACKEND.errorResponse) complete = undefined;
      else if (type === BACKEND.readyForQuery && complete) this.backend.user?.output?.add(complete);
      return true;
    };
  }

  #reuse(): boolean {
    return this.candidate.reuse(this.backend.statements, this.settingsKey, performance.now());
  }

  #prepare(sql: Sql, statements: ClientStatements): void {
    const { backend, candidate } = this;
    const reply = new Reply('parse', 'client', sql);
    reply.watch = (type, body) => {
      if (type === BACKEND.errorResponse) statements.setUnnamed(undefined);
      const takenBack = this.#takesBack(type, body);
      candidate.barred ||= takenBack || type === BACKEND.noticeResponse;
      return !takenBack && type !== BACKEND.parseComplete;
    };
    candidate.prepare(backend, this.settingsKey, reply);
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
    this.told ||= type === BACKEND.noticeResponse;
    if (type !== BACKEND.errorResponse || this.told || FINAL_ERRORS.includes(readError(body).sqlstate)) return false;
    const { statements, replies } = this.backend;
    this.failed = true;
    this.candidate.discard(statements);
    for (let reply = replies.head; reply; reply = reply.next) reply.audience = 'proxy';
    return true;
  }
}

/** Where the message at `at` ends, if it is of this type. */
function skip(bytes: Buffer, at: number, type: number): number {
  return at + HEADER_BYTES <= bytes.length && bytes[at] === type ? at + lengthAt(bytes, at) : Number.NaN;
}
