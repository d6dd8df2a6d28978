import type { StatementFacts } from '../../../../shared/engines/postgres/sql/facts.js';
import type { Sql } from '../sql/sql.js';
import { BACKEND, type ServerError, TRANSACTION } from '../wire/backend-messages.js';

/** A FunctionCall is answered as a `query` is. */
type Request = 'parse' | 'bind' | 'describe' | 'close' | 'execute' | 'sync' | 'query';

/** Who gets the answer. With `errors` the proxy asked on the client's behalf, and only a failure is the client's. */
export type Audience = 'client' | 'errors' | 'proxy';

/** After an error, PostgreSQL skips every message up to the next Sync. */
export type ReplyOutcome = 'done' | 'failed' | 'skipped';

/** The answer that a backend owes for one message. */
export class Reply {
  /** Sees the body of each message of the answer first, and returns false to keep it from the client. */
  watch: ((type: number, body: Buffer) => boolean) | undefined = undefined;
  onEnd: ((outcome: ReplyOutcome) => void) | undefined = undefined;
  error: ServerError | undefined = undefined;
  next: Reply | undefined = undefined;

  constructor(
    readonly request: Request,
    public audience: Audience,
    /** The client's SQL that the message is about. */
    readonly sql: Sql | undefined = undefined,
  ) {}

  /** Calls `shows` as each statement of `sql` completes, with its tag. False keeps that tag from the client. */
  onEachStatement({ facts }: Sql, shows: (statement: StatementFacts, tag: Buffer) => boolean): void {
    const { watch } = this;
    let done = 0;
    this.watch = (type, body) => {
      const shown = watch?.(type, body) ?? true;
      const statement = type === BACKEND.commandComplete ? facts.statements[done++] : undefined;
      return (!statement || shows(statement, body)) && shown;
    };
  }

  /** Keeps the tags of statements that the proxy has put in from the client, and from all that watches so far. */
  hideTags(isOwn: (index: number) => boolean): void {
    const { watch } = this;
    let done = 0;
    this.watch = (type, body) => !(type === BACKEND.commandComplete && isOwn(done++)) && (watch?.(type, body) ?? true);
  }

  /** It only paves the way for a statement. PostgreSQL holds such answers back, so their time is that statement's. */
  get isPrelude(): boolean {
    const { request } = this;
    if (request !== 'execute') return request !== 'query' && request !== 'sync';
    if (this.error) return false;
    const kind = this.sql?.facts.statements[0]?.kind;
    return this.audience !== 'client' || kind === 'BEGIN' || kind === 'START';
  }
}

const LAST_MESSAGES: Record<Request, readonly number[]> = {
  parse: [BACKEND.parseComplete],
  bind: [BACKEND.bindComplete],
  describe: [BACKEND.rowDescription, BACKEND.noData],
  close: [BACKEND.closeComplete],
  execute: [BACKEND.commandComplete, BACKEND.emptyQueryResponse, BACKEND.portalSuspended],
  sync: [BACKEND.readyForQuery],
  query: [BACKEND.readyForQuery],
};

/** The replies that a backend still owes, in order, and what follows from them about its state. */
export class ReplyQueue {
  head: Reply | undefined = undefined;
  /** As of the last ReadyForQuery. */
  status: number = TRANSACTION.idle;
  /** Rises with each Sync. Messages of one batch fail together: if one does, all after it are skipped. */
  batch = 0;
  /** Extended-protocol messages were sent that no Sync has followed. */
  unsynced = false;
  /** The backend ignores all that is sent until a Sync. */
  skipping = false;
  /** The backend reads COPY data, and ignores Sync and Flush. */
  copyingIn = false;
  #tail: Reply | undefined = undefined;

  /** Nothing is owed and no batch is open. */
  get quiet(): boolean {
    return this.head === undefined && !this.unsynced;
  }

  /** Quiet, and outside any transaction. */
  get idle(): boolean {
    return this.quiet && this.status === TRANSACTION.idle;
  }

  /** The client's statement that the backend is working on. */
  get running(): Reply | undefined {
    let reply = this.head;
    while (reply && (reply.isPrelude || !reply.sql)) reply = reply.next;
    return reply;
  }

  expect(reply: Reply): void {
    if (reply.request === 'sync') this.skipping = false;
    if (this.skipping) {
      reply.onEnd?.('skipped');
      return;
    }
    this.unsynced = reply.request !== 'sync' && reply.request !== 'query';
    if (!this.unsynced) this.batch++;
    if (this.#tail) this.#tail.next = reply;
    else this.head = reply;
    this.#tail = reply;
  }

  /** Takes note of a message other than an error. Returns whether it ended the first reply. */
  receive(type: number): boolean {
    if (type === BACKEND.copyInResponse) this.copyingIn = true;
    if (!this.head || !LAST_MESSAGES[this.head.request].includes(type)) return false;
    this.#end(this.head.error ? 'failed' : 'done');
    return true;
  }

  /** Takes note of an error. Returns whether it ended the first reply. */
  fail(error: ServerError): boolean {
    this.copyingIn = false;
    if (!this.head) return false;
    this.head.error = error;
    if (this.head.request === 'query' || this.head.request === 'sync') return false;
    this.#end('failed');
    while (this.head && (this.head as Reply).request !== 'sync') this.#end('skipped');
    if (!this.head) this.skipping = this.unsynced = true;
    return true;
  }

  /** For a backend that is gone: nothing that is still owed took effect. */
  abandon(): void {
    this.skipping = true;
    while (this.head) this.#end('skipped');
  }

  #end(outcome: ReplyOutcome): void {
    const reply = this.head as Reply;
    this.head = reply.next;
    if (!this.head) this.#tail = undefined;
    reply.onEnd?.(outcome);
  }
}
