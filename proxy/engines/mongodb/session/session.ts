import { encode } from '../../../../shared/engines/mongodb/bson.js';
import { errorOf } from '../../../../shared/engines/mongodb/errors.js';
import {
  bodyOf,
  Command,
  type Envelope,
  encodeReply,
  envelopeOf,
  MessageReader,
} from '../../../../shared/engines/mongodb/messages.js';
import { redactCommand } from '../../../../shared/engines/mongodb/redact.js';
import { loginName } from '../../../../shared/engines/mongodb/roles.js';
import { Refusal } from '../../../../shared/errors.js';
import { MAX_STORED_SQL } from '../../../../shared/redact.js';
import { type ClientReport, shortened } from '../../../clients/questions.js';
import type { ClientSession, Login } from '../../../clients/session.js';
import { ClientSocket } from '../../../sockets/client-socket.js';
import { SessionMetrics } from '../../../statistics/session-metrics.js';
import type { MongoPool } from '../backend/pool.js';
import { answer, answerLocally } from './answer.js';
import type { Answer, Caller } from './caller.js';
import { INTERRUPTED, Lease, type Receiver } from './lease.js';
import { failureOf } from './replies.js';
import type { Services } from './services.js';
import { labelsFor } from './transactions.js';

const INTERNAL = new Refusal('internal', 'the command failed because of a fault in Tenantry');
/** A server stops these when their client goes, and finishes all others. */
const READS = /^(find|aggregate|count|distinct|getMore|explain)$/;

/** For a key that opens several databases, and has named none yet. */
export interface Binder {
  /** The database that a command is for, unless any will do. */
  databaseOf(command: Command): string | undefined;
  /** Logs in to that database, and has `start` take the login. */
  bind(database: string, start: (login: Login) => ClientSession): Promise<void>;
  /** Sees each command after that. */
  note(command: Command): void;
}

/** The request that is being served. */
interface Request {
  readonly envelope: Envelope;
  command: Command | undefined;
  /** Undefined unless it counts in the statistics. */
  startedAt: number | undefined;
  /** A part of its reply has gone out. */
  midReply: boolean;
  cancelled: boolean;
}

/** One client after login. It serves one request at a time, as a server does. */
export class Session implements ClientSession, Caller, Receiver {
  gone = false;
  readonly #socket: ClientSocket<MessageReader>;
  readonly #metrics: SessionMetrics;
  #lease: Lease;
  #request: Request | undefined;
  #advancing = false;
  #isBound: boolean;
  #dismissal: Refusal | undefined;

  constructor(
    public login: Login,
    readonly pid: number,
    private readonly services: Services,
    private readonly binder?: Binder,
  ) {
    this.#socket = new ClientSocket(login.stream, new MessageReader());
    this.#metrics = new SessionMetrics(services, login.source);
    this.#lease = new Lease(login, services);
    this.#isBound = !binder;
  }

  get pool(): MongoPool {
    return this.#lease.pool;
  }

  get asNew(): boolean {
    return !this.gone && !this.#request && !this.services.transactions.of(this);
  }

  get heldBytes(): number {
    return (
      this.#socket.input.heldBytes + (this.#request?.command?.message.length ?? 0) + this.login.stream.writableLength
    );
  }

  /** `unread` is what the client has sent already. */
  start(unread?: Buffer): this {
    if (unread) this.#socket.input.push(unread);
    this.#socket.listen({
      onInput: () => this.#advance(),
      onDrain: () => {
        this.#lease.resume();
        this.#advance();
      },
      onGone: () => {
        this.#lease.resume();
        if (READS.test(this.#request?.command?.name ?? '')) void this.cancel();
        this.#advance();
      },
    });
    queueMicrotask(() => this.#advance());
    return this;
  }

  ask(command: Command): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      if (this.gone || this.#request?.cancelled) return reject(INTERRUPTED);
      this.#lease.send(command, { onReply: (reply) => resolve(Buffer.from(bodyOf(reply))), onFailure: reject });
    });
  }

  restartClock(): void {
    if (this.#request) this.#request.startedAt = performance.now();
  }

  onReply(reply: Buffer, failure: number | undefined): void {
    const { envelope, command } = this.#request as Request;
    if (!envelope.silent) this.#write(reply);
    if (command?.name === 'getMore' && failure === undefined) this.services.cursors.notice(this, command, reply);
    this.#finish(failure);
  }

  onPart(part: Buffer, isLast: boolean): boolean {
    const request = this.#request as Request;
    request.midReply = true;
    if (!request.envelope.silent) this.#write(part);
    if (isLast) this.#finish(undefined);
    return !this.#socket.congested;
  }

  onFailure(error: unknown): void {
    const request = this.#request;
    if (!request) return;
    if (!(error instanceof Refusal)) this.services.runtime.log.error({ err: error }, 'a command failed unexpectedly');
    const refusal = error instanceof Refusal ? error : INTERNAL;
    const reply = errorOf(refusal);
    const errorLabels = request.command && labelsFor(request.command, refusal);
    this.#metrics.refusal(String(reply.code));
    if (!request.envelope.silent && !request.midReply) {
      this.#write(encodeReply(request.envelope, encode({ ...reply, errorLabels })));
    }
    // After either, nothing more can be understood.
    if (request.midReply || refusal.reason === 'malformed') this.#close();
    this.#finish(reply.code);
  }

  async cancel(): Promise<void> {
    if (!this.#request) return;
    this.#request.cancelled = true;
    await this.#lease.interrupt(INTERRUPTED);
  }

  end(error: Refusal): void {
    void this.terminate(error);
  }

  async terminate(error: Refusal): Promise<void> {
    if (this.gone) return;
    this.gone = true;
    const open = this.services.transactions.of(this);
    const letGo = this.#lease.abandon(error);
    this.onFailure(error);
    this.#close();
    await letGo;
    if (!open) return;
    const lsid = Buffer.from(open.sessionId, 'latin1');
    const abort = { abortTransaction: 1, lsid, txnNumber: open.txnNumber, autocommit: false, $db: 'admin' };
    // Failing that, the server ends it within a minute.
    await this.pool.aside((connection) => connection.run(abort)).catch(() => {});
  }

  endWhenIdle(error: Refusal): void {
    this.#dismissal = error;
    this.#advance();
  }

  report(): ClientReport {
    const { route, login } = this.pool;
    const text = this.#request?.command?.text(MAX_STORED_SQL) ?? this.#metrics.lastText;
    const idle = this.services.transactions.of(this) ? 'idle in transaction' : 'idle';
    return {
      pid: this.pid,
      backendPid: this.#lease.backendPid,
      database: route.name,
      role: this.login.grant.role,
      user: loginName(login),
      application: '',
      state: this.#request ? 'active' : idle,
      query: text && shortened(Buffer.from(redactCommand(Buffer.from(text, 'latin1'))).toString('latin1')),
      connectedAt: performance.timeOrigin + this.#metrics.connectedAt,
      changedAt: performance.timeOrigin + this.#metrics.lastAt,
    };
  }

  /** A client that has gone is still owed the writes that it sent without waiting. */
  #advance(): void {
    if (this.#advancing) return;
    this.#advancing = true;
    const socket = this.#socket;
    while (!this.#request && !this.gone && !socket.congested && this.#serveNext());
    this.#advancing = false;
    if (this.gone) return;
    socket.throttle(this.#request !== undefined || socket.congested);
    if (this.#request) return;
    if (socket.gone || (this.#dismissal && !this.services.transactions.of(this))) this.#close();
  }

  /** False if no whole message has come. */
  #serveNext(): boolean {
    const { input } = this.#socket;
    const header = input.peek();
    if (!header) return false;
    const envelope = envelopeOf(header);
    const request: Request = { envelope, command: undefined, startedAt: undefined, midReply: false, cancelled: false };
    try {
      const message = input.next();
      if (!message || (this.#socket.gone && !envelope.silent)) return message !== undefined;
      this.#request = request;
      request.command = new Command(message);
      this.#serve(request, request.command);
    } catch (error) {
      this.#request = request;
      this.onFailure(error);
    }
    return true;
  }

  #serve(request: Request, command: Command): void {
    const local = answerLocally(this, command, this.pid);
    const database = local || this.#isBound ? undefined : this.binder?.databaseOf(command);
    if (local) this.#reply(request, local);
    else if (database === undefined) this.#reply(request, this.#answer(request, command));
    else
      this.#reply(
        request,
        this.#bind(database).then(() => this.#answer(request, command)),
      );
  }

  #answer(request: Request, command: Command): Answer | Promise<Answer> {
    request.startedAt = performance.now();
    if (command.fields.has('autocommit')) {
      this.services.transactions.note(this, command);
      this.binder?.note(command);
    }
    return answer(this, command, this.services);
  }

  #reply(request: Request, result: Answer | Promise<Answer>): void {
    if (this.#request !== request) return;
    if (result instanceof Promise) {
      void result.then((later) => this.#reply(request, later)).catch((error: unknown) => this.onFailure(error));
    } else if (!(result instanceof Command)) {
      const reply = encodeReply(request.envelope, result);
      this.onReply(reply, failureOf(reply));
    } else if (request.cancelled) this.onFailure(INTERRUPTED);
    else this.#lease.send(result, this);
  }

  async #bind(database: string): Promise<void> {
    if (database !== this.pool.route.name) {
      await this.binder?.bind(database, (login) => {
        if (this.gone || login.stream.destroyed) throw INTERRUPTED;
        this.services.gate.leave(this.login);
        this.#lease.leave();
        this.login = login;
        this.#lease = new Lease(login, this.services);
        return this;
      });
    }
    this.#isBound = true;
  }

  #write(bytes: Buffer): void {
    this.#socket.output.add(bytes);
    this.#socket.flushSoon();
  }

  #finish(failure: number | undefined): void {
    const { command, startedAt } = this.#request as Request;
    this.#request = undefined;
    if (command && startedAt !== undefined) {
      const now = performance.now();
      this.#metrics.statement(this.pool.route, command.text(MAX_STORED_SQL), now - startedAt, failure?.toString());
      this.#metrics.lastAt = now;
    }
    this.#advance();
  }

  #close(): void {
    this.gone = true;
    this.services.transactions.forget(this);
    this.#lease.leave();
    this.#socket.close();
  }
}
