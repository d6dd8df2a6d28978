import { CONTINUED, HEADER_BYTES, MessageReader } from '../../../../shared/engines/postgres/message-reader.js';
import { SQLSTATE, WireError } from '../../../../shared/engines/postgres/sqlstate.js';
import type { Refusal } from '../../../../shared/errors.js';
import type { BackendUser, PooledBackend } from '../../../pool/backend.js';
import { Outbox } from '../../../sockets/outbox.js';
import { writeToServer } from '../../../sockets/shared-buffers.js';
import { BACKEND, readDataRow, readError, readParameterStatus, type ServerError } from '../wire/backend-messages.js';
import * as frontend from '../wire/frontend-messages.js';
import { BackendStatements } from './backend-statements.js';
import type { ServerSocket } from './dial.js';
import { BackendHistory } from './history.js';
import { Reply, ReplyQueue } from './replies.js';
import { ReportedParameters } from './reported-parameters.js';
import { type LoggedIn, type ServerLogin, sendCancel, serverAnswers, terminateBackend } from './server-login.js';

/** Of a longer message for a client, the proxy looks at this much and streams the rest. */
const INSPECTED_BYTES = 256 << 10;
const EXIT_WITHIN_MS = 2_000;

/** A commit whose wait for a standby is cancelled succeeds with a warning from this routine, though a failover would lose it. */
const UNREPLICATED = Buffer.from('\0RSyncRepWaitForLSN\0');

/** Why a backend ended under its user. `farewell` is the server's own FATAL message. */
export interface Loss {
  error?: ServerError;
  farewell?: Buffer;
  /** Nothing of what the client sent can have run. */
  unrun?: boolean;
  /** The server stopped answering, so another try would only wait again. */
  silent?: boolean;
  /** The proxy itself failed on a reply. */
  fault?: unknown;
}

/** The session that a backend works for, or the part of the proxy. */
export interface PostgresUser extends BackendUser {
  /** Takes the replies that are for a client. */
  readonly output?: Outbox;
  /** May give an ErrorResponse to send in place of the server's. */
  reword?(error: ServerError, reply: Reply): Buffer | undefined;
  /** A ReadyForQuery is about to go to the client. */
  beforeReady?(): void;
  /** The backend has finished with a message that carried the client's SQL. */
  onFinished?(reply: Reply): void;
  /** Sees the body of a NotificationResponse, may change it, and returns whether to pass it on. */
  hear?(notification: Buffer): boolean;
  /** A chunk of replies was read, or there is room to write again. */
  onProgress?(): void;
  onLost?(loss: Loss): void;
  /** Gives the backend up if it is kept only in case `currval` follows. */
  yieldIfPossible?(): boolean;
}

export type Row = (string | null)[];

/** One connection to PostgreSQL: it sends messages, matches the replies to them, and passes on the client's. */
export class Backend implements PooledBackend {
  user: PostgresUser | undefined = undefined;
  readonly replies = new ReplyQueue();
  readonly statements: BackendStatements = new BackendStatements(this);
  readonly pid: number;
  parameters: ReportedParameters;
  /** Names the session settings that are in force; undefined when they are unknown. */
  settingsKey: string | undefined = '';
  /** The client whose `currval` values, and perhaps other traces, are still here. */
  tracesOf: { readonly gone: boolean } | undefined = undefined;
  readonly history = new BackendHistory();
  /** What a `ServerCheck` found when it was new. */
  defaults: string | undefined = undefined;
  spoiled = false;
  ending = false;
  /** Its replies are not read, because its client does not take them. */
  paused = false;
  /** While above 0, a batch may yet have to be taken back, so no further batch may follow it. */
  provisional = 0;
  /** Set while the client's state is being put in place, where an error means that the backend is of no use. */
  settingUp = false;
  /** When the server last sent something, and when the reply now awaited became the first. */
  heardAt = performance.now();
  busySince = 0;
  readonly closed: Promise<void>;
  readonly #connection: ServerSocket;
  readonly #key: Buffer;
  readonly #reader = new MessageReader();
  readonly #outbox = new Outbox();
  #passing = false;

  constructor(
    readonly login: ServerLogin,
    { connection, key, parameters }: LoggedIn,
    private readonly onEnding: () => void,
  ) {
    this.#connection = connection;
    this.#key = key;
    this.pid = key.readInt32BE();
    this.parameters = new ReportedParameters(parameters);
    connection.onData = (chunk) => this.#read(chunk);
    connection.socket.on('drain', () => this.user?.onProgress?.());
    connection.socket.on('end', () => this.abort({}));
    this.closed = new Promise((resolve) => connection.socket.once('close', () => resolve(this.abort({}))));
  }

  get activity(): PooledBackend['activity'] {
    const { replies } = this;
    return replies.idle ? 'idle' : replies.head && !replies.copyingIn && !this.paused ? 'running' : 'waiting';
  }

  get claimed(): boolean {
    return this.tracesOf?.gone === false;
  }

  get congested(): boolean {
    return this.#connection.socket.writableNeedDrain;
  }

  /** Whether the client has been given only a part of a message. */
  get midMessage(): boolean {
    return this.#passing && this.#reader.midMessage;
  }

  send(reply: Reply, bytes: Buffer, start = 0, end = bytes.length): void {
    if (this.ending) {
      reply.onEnd?.('skipped');
      return;
    }
    if (!this.replies.head) this.busySince = performance.now();
    this.#outbox.add(bytes, start, end);
    this.replies.expect(reply);
  }

  /** For bytes that get no reply of their own. */
  pass(bytes: Buffer, start = 0, end = bytes.length): void {
    this.#outbox.add(bytes, start, end);
  }

  flush(): void {
    const bytes = this.#outbox.take();
    if (bytes && !this.ending) writeToServer(this.#connection.socket, bytes);
  }

  pause(): void {
    this.paused = true;
    this.#connection.socket.pause();
  }

  resume(): void {
    if (this.paused) this.#connection.socket.resume();
    this.paused = false;
  }

  /** Runs the proxy's own SQL between a client's transactions. Gives undefined when that fails. */
  ask(sql: string): Promise<Row[] | undefined> {
    return new Promise((resolve) => {
      const rows: Row[] = [];
      const reply = new Reply('query', 'proxy');
      reply.watch = (type, body) => type === BACKEND.dataRow && rows.push(readDataRow(body)) < 0;
      reply.onEnd = (outcome) => resolve(outcome === 'done' ? rows : undefined);
      this.send(this.statements.expect('', undefined, reply), frontend.query(sql));
      this.flush();
    });
  }

  /** Ends a batch of the proxy's own. Resolves to whether the backend got to its end. */
  sync(): Promise<boolean> {
    return new Promise((resolve) => {
      const reply = new Reply('sync', 'proxy');
      reply.onEnd = (outcome) => resolve(outcome === 'done');
      this.send(reply, frontend.sync);
      this.flush();
    });
  }

  /** Until this resolves, the signal may still strike whatever the backend runs. */
  async cancel(): Promise<void> {
    if (!(await sendCancel(this.login.address, this.#key))) this.spoiled = true;
  }

  serverAnswers(): Promise<boolean> {
    return serverAnswers(this.login);
  }

  /** Stops what runs and logs out. `closed` resolves once the server has let go. */
  close(): void {
    if (this.ending) return;
    const running = this.replies.head !== undefined;
    const { socket } = this.#connection;
    this.#leave();
    if (running) void this.cancel();
    // A busy backend may be in the middle of a message, where only the end of input is understood.
    socket.resume().end(running || this.spoiled ? '' : frontend.terminate);
    const timer = setTimeout(() => {
      void terminateBackend(this.login, this.pid).then(() => socket.destroy());
    }, EXIT_WITHIN_MS);
    void this.closed.then(() => clearTimeout(timer));
  }

  /** For a backend that is dead or of no more use. Its user is told. */
  abort(loss: Loss): void {
    const { user } = this;
    this.#connection.socket.destroy();
    if (this.ending) return;
    this.#leave();
    user?.onLost?.(loss);
  }

  #leave(): void {
    this.ending = true;
    this.user = undefined;
    this.replies.abandon();
    this.onEnding();
  }

  #read(chunk: Buffer): void {
    if (this.ending) return;
    const reader = this.#reader;
    this.heardAt = performance.now();
    reader.push(chunk);
    try {
      while (!this.ending && reader.next() && this.#take(reader)) reader.consume();
    } catch (fault) {
      this.abort({ fault });
      return;
    }
    reader.giveBack(chunk);
    this.user?.onProgress?.();
  }

  /** Returns false while too little of the message is there. */
  #take(reader: MessageReader): boolean {
    const { type } = reader;
    const reply = this.replies.head;
    const forClient = reply === undefined || reply.audience === 'client';
    const bulk = type === BACKEND.dataRow || type === BACKEND.copyData;
    if (type === CONTINUED || (bulk && forClient && !reply?.watch)) {
      this.#passOn(type === CONTINUED ? this.#passing : true);
      return true;
    }
    if (!reader.gather(reply?.audience === 'proxy' ? reader.length : INSPECTED_BYTES)) return false;
    if (type === BACKEND.errorResponse) this.#takeError(reply);
    else if (type === BACKEND.noticeResponse && this.#body().includes(UNREPLICATED)) this.abort({});
    else if (type === BACKEND.notificationResponse) this.#passOn(this.user?.hear?.(this.#body()) ?? false);
    else if (type === BACKEND.parameterStatus) {
      this.parameters = this.parameters.with(...readParameterStatus(this.#body()));
      this.#passOn(false);
    } else {
      if (type === BACKEND.readyForQuery) this.replies.status = reader.bytes[reader.start + HEADER_BYTES] as number;
      const shown = (reply?.watch?.(type, this.#body()) ?? true) && forClient;
      if (shown && type === BACKEND.readyForQuery) this.user?.beforeReady?.();
      this.#passOn(shown);
      if (this.replies.receive(type)) this.#finished(reply as Reply);
    }
    return true;
  }

  #takeError(reply: Reply | undefined): void {
    const { bytes, start, end, length } = this.#reader;
    const error = readError(this.#body());
    if (error.fatal || !reply) {
      this.abort({ error, farewell: end - start === length ? bytes.subarray(start, end) : undefined });
      return;
    }
    if (this.settingUp) {
      this.abort({ error, unrun: true });
      return;
    }
    const shown = (reply.watch?.(BACKEND.errorResponse, this.#body()) ?? true) && reply.audience !== 'proxy';
    const reworded = shown ? this.user?.reword?.(error, reply) : undefined;
    if (reworded) this.user?.output?.add(reworded);
    this.#passOn(shown && !reworded);
    if (this.replies.fail(reworded ? readError(reworded.subarray(HEADER_BYTES)) : error)) this.#finished(reply);
  }

  #finished(reply: Reply): void {
    if (reply.sql) this.user?.onFinished?.(reply);
    if (!reply.isPrelude) this.busySince = this.heardAt;
  }

  #passOn(shown: boolean): void {
    this.#passing = shown;
    if (shown) this.user?.output?.add(this.#reader.bytes, this.#reader.start, this.#reader.end);
  }

  #body(): Buffer {
    return this.#reader.bytes.subarray(this.#reader.start + HEADER_BYTES, this.#reader.end);
  }
}

export function lostBackend({ error }: Loss): Refusal {
  if (error) return new WireError(error.sqlstate, error.message);
  return new WireError(SQLSTATE.connectionFailure, 'the connection to the database server was lost');
}
