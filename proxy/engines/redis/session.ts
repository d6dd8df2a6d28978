import { randomInt } from 'node:crypto';
import { backendRole, denyAccess, type Need } from '../../../shared/access.js';
import { type Command, commandOf } from '../../../shared/engines/redis/commands.js';
import { errorOf } from '../../../shared/engines/redis/errors.js';
import type { Request, RequestReader } from '../../../shared/engines/redis/requests.js';
import { decode, encode, NOTHING, ProtocolError, RedisError, TYPE } from '../../../shared/engines/redis/resp.js';
import { loginFor } from '../../../shared/engines/redis/roles.js';
import { Refusal } from '../../../shared/errors.js';
import type { ClientReport } from '../../clients/questions.js';
import type { ClientSession, Login } from '../../clients/session.js';
import type { Core } from '../../engine.js';
import type { Admitted } from '../../login/gate.js';
import { ClientSocket } from '../../sockets/client-socket.js';
import { type Backend, BackendLost, type Caller, type Listener, type Rewrite, type Sent } from './backend.js';
import type { Database, Databases, Member } from './database.js';
import type { Credentials } from './handshake.js';
import { Output } from './output.js';
import { ClientState } from './state.js';

/** One client's commands that may be under way. On a shared backend, others wait behind them. */
const WINDOW = 256;
const MAX_WORDS = 1 << 20;
/** Between these, a command may be as large as `max_memory_mb`. */
const COMMAND_MB = { least: 64, most: 512 };
/** For a client whose backlog is full, or that has yet to take its last replies. */
const READ_WITHIN_MS = 5_000;
const INTERNAL = new Refusal('internal', 'the command failed because of a fault in Tenantry');
const UNREACHABLE = new Refusal('unreachable', 'the database server cannot be reached', 'Try again shortly.');
const HELD = new Refusal('unreachable', 'the database is being moved, restored or copied', 'Try again shortly.');
const SILENCE: Rewrite = () => NOTHING;

export interface Services extends Core {
  databases: Databases;
  /** Takes a command that is not plain. */
  run(session: Session, request: Request, command: Command | undefined): Promise<void>;
}

export interface SendOptions {
  label?: string;
  rewrite?: Rewrite | undefined;
  /** It needs a backend that is not shared. */
  own?: boolean;
  done?: Sent['done'];
}

class Ended extends Error {}

/**
 * One client. Its plain commands go straight to a backend. Any other is run by `commands.ts`, one at a time, through
 * the public methods here. All that is under way is on one backend, which is why replies come in order.
 */
export class Session implements ClientSession, Member, Caller, Listener {
  readonly pid = randomInt(1, 2 ** 31);
  readonly asNew = false;
  readonly connectedAt = Date.now();
  state = new ClientState();
  database!: Database;
  /** Commands under way whose replies are rewritten. */
  rewriting = 0;
  readonly #socket: ClientSocket<RequestReader>;
  readonly #output: Output;
  #allowed: Partial<Record<Need, boolean>> = {};
  #backend: Backend | undefined;
  #owns = false;
  #opening: Promise<void> | undefined;
  #inFlight = 0;
  #midReply = false;
  #lastLabel = '';
  /** The command that `run` has, and the way to wake it. */
  #running = false;
  #wake: (() => void) | undefined;
  /** Set while that command is a blocking one. */
  #blocked: 'unsent' | 'sent' | undefined;
  #closing = false;
  #waitingSince: number | undefined;
  #resumeBackend: (() => void) | undefined;
  #endWhenIdle = false;
  #ended = false;
  #finished = false;
  /** Whether the request that it was let in by is still to be answered. */
  #awaitsLogin: boolean;

  /** `check` is for a client of the wire, whose first request is the AUTH or HELLO that it was let in by. */
  constructor(
    public login: Login,
    private readonly reader: RequestReader,
    readonly services: Services,
    private readonly check?: (credentials: Credentials) => Promise<Admitted>,
  ) {
    this.#socket = new ClientSocket(login.stream, reader);
    this.#output = new Output(this.#socket);
    this.#awaitsLogin = check !== undefined;
    this.#join(login);
    const advance = (): void => this.advance();
    this.#socket.listen({ onInput: () => this.#dispatch(), onDrain: advance, onGone: advance });
    queueMicrotask(advance);
  }

  get gone(): boolean {
    return this.#ended || this.#socket.gone;
  }

  get waits(): boolean {
    return this.#waitingSince !== undefined;
  }

  get heldBytes(): number {
    const gathered = this.#owns ? (this.#backend?.gatheredBytes ?? 0) : 0;
    return this.#ended ? 0 : this.reader.buffered + this.#output.backlog + this.state.bytes + gathered;
  }

  report(): ClientReport {
    const { name, library, libraryVersion, protocol, subscriptions, transaction } = this.state;
    const flags = `${subscriptions.any ? 'P' : ''}${transaction ? 'x' : ''}${this.#blocked ? 'b' : ''}` || 'N';
    const { '': channels, p: patterns, s: shards } = subscriptions.names;
    return {
      pid: this.pid,
      backendPid: this.#owns ? this.#backend?.id : undefined,
      database: this.database.route.name,
      role: this.login.grant.role,
      user: this.state.user,
      application: name,
      // As CLIENT LIST shows it.
      state: `flags=${flags} db=0 sub=${channels.size} psub=${patterns.size} ssub=${shards.size} multi=${transaction?.queued.length ?? -1} resp=${protocol} lib-name=${library} lib-ver=${libraryVersion}`,
      query: this.#lastLabel,
      connectedAt: this.connectedAt,
      changedAt: this.connectedAt,
    };
  }

  async cancel(): Promise<void> {
    if (this.#blocked === 'sent') this.database.tell(['CLIENT', 'UNBLOCK', String(this.#backend?.id)]);
  }

  /** Drivers take any error for a reply, so it is sent only where it answers a command that has surely not run. */
  end(error?: Refusal): void {
    if (this.#ended) return;
    const answers =
      (this.#running || this.waits) && this.#inFlight === (this.#blocked === 'sent' ? 1 : 0) && !this.#midReply;
    if (error && answers) this.#output.add(encode(errorOf(error)));
    this.#ended = true;
    this.#output.flush();
    this.#output.drop();
    this.#socket.close();
    this.advance();
  }

  endWhenIdle(): void {
    this.#endWhenIdle = true;
    this.release();
    this.advance();
  }

  async terminate(error: Refusal): Promise<void> {
    this.end(error);
  }

  /** Resolves once a command can be sent. */
  ready(own: boolean): Promise<void> {
    return this.until(() => this.#backendFor(own) !== undefined);
  }

  /** Sends a command once it can. Its reply reaches the client in its turn. */
  async send(bytes: Buffer, { label = '', rewrite, own = false, done }: SendOptions = {}): Promise<void> {
    let backend = this.#backendFor(own);
    for (; !backend; backend = this.#backendFor(own)) await this.#changed();
    if (rewrite) this.rewriting++;
    this.#inFlight++;
    // Waiting is not slowness.
    const at = this.#blocked ? Infinity : performance.now();
    this.#blocked &&= 'sent';
    backend.send({ caller: this, label, at, rewrite, done }, bytes);
  }

  /** From a `Rewrite`: follows the command with one of the proxy's own, ahead of any that the client sends later. */
  followWith(words: string[]): void {
    this.#inFlight++;
    this.#backend?.send({ caller: this, label: '', at: 0, rewrite: SILENCE, done: undefined }, encode(words));
  }

  /** Sends a blocking command, and sends it again whenever it has had to leave its backend unanswered. */
  async block(command: () => Buffer, { label = '', rewrite }: SendOptions): Promise<void> {
    await this.settle();
    let answered = false;
    const onReply: Rewrite = (reply) => {
      this.#blocked = 'unsent';
      answered = !reply.toString('latin1', 0, 40).startsWith('-UNBLOCKED client unblocked');
      return answered ? (rewrite?.(reply) ?? reply) : NOTHING;
    };
    this.#blocked = 'unsent';
    try {
      while (!answered) {
        await this.ready(true);
        await this.send(command(), { label, rewrite: onReply, own: true });
        await this.until(() => this.#blocked === 'unsent');
      }
    } finally {
      if (this.#inFlight > 0 && !answered) this.dropBackend();
      this.#blocked = undefined;
    }
  }

  async until(condition: () => boolean): Promise<void> {
    while (!condition()) await this.#changed();
  }

  /** Waits for every reply. */
  settle(): Promise<void> {
    return this.until(() => this.#inFlight === 0);
  }

  /** For work on the control connection, which is tried again if that is lost. */
  async withControl<Value>(work: (database: Database) => Promise<Value>): Promise<Value> {
    await this.settle();
    for (;;) {
      await this.until(() => this.#noteWait(this.database.serving));
      try {
        return await work(this.database);
      } catch (error) {
        if (!(error instanceof BackendLost)) throw error;
      }
    }
  }

  /** Closes once the client has all that it is owed. */
  async finishWith(last: Buffer): Promise<void> {
    this.#closing = true;
    await this.settle();
    this.#output.add(last);
    this.#output.flush();
    await this.until(() => this.#output.backlog === 0);
    this.end();
  }

  dropBackend(): void {
    const own = this.#owns ? this.#backend : undefined;
    this.#backend = undefined;
    this.#owns = false;
    if (!own) return;
    own.listener = undefined;
    own.close();
  }

  /** For a change of protocol, which a backend of its own is told of. */
  leaveSharedBackend(): void {
    if (!this.#owns) this.dropBackend();
  }

  /** A wrong password leaves it as it was. */
  async authenticate(credentials: Credentials): Promise<void> {
    const { gate } = this.services;
    if (!this.check) throw new RedisError('ERR this connection has no password');
    if (!this.#awaitsLogin) {
      await this.settle();
      const admitted = await this.check(credentials);
      if (this.gone) throw new Ended();
      gate.leave(this.login);
      const entered = gate.enter(admitted, this.login.stream, (login) => {
        if (this.gone) throw new Ended();
        this.#join(login);
        return this;
      });
      await entered.catch((error: unknown) => this.end(error instanceof Refusal ? error : INTERNAL));
    }
    this.#awaitsLogin = false;
    this.state.user = credentials.user;
    this.state.authenticated = true;
  }

  #record(label: string, ms: number, reply: Buffer | undefined): void {
    const { route } = this.database;
    const code = reply?.[0] === TYPE.error ? (decode(reply) as RedisError).code : undefined;
    this.#lastLabel = label;
    this.services.pools.metrics.statements.record(ms);
    if (route.kind === 'tenant') this.services.statistics.record(route, this.login.source, label, ms, code);
  }

  advance(): void {
    if (this.#finished) return;
    this.#output.flush();
    this.#pushBack();
    const wake = this.#wake;
    this.#wake = undefined;
    wake?.();
    this.#dispatch();
    if (this.#owns || !this.state.listens) return;
    if (this.database.serving && !this.gone) void this.#openOwn();
  }

  release(): void {
    if (this.#blocked === 'sent') this.database.tell(['CLIENT', 'UNBLOCK', String(this.#backend?.id), 'ERROR']);
  }

  async restore(): Promise<void> {
    if (this.state.listens || this.#blocked) await this.#openOwn();
  }

  onTick(now: number): void {
    const output = this.#output;
    const mustRead = output.full || (output.backlog > 0 && this.#closing);
    if (mustRead && now - output.movedAt > READ_WITHIN_MS) this.#cutOff();
    if (now - (this.#waitingSince ?? now) > this.services.runtime.config.waitLimitMs) {
      this.end(this.database.route.held ? HELD : UNREACHABLE);
    }
    if (this.#endWhenIdle) this.release();
  }

  onBytes(chunk: Buffer, start: number, end: number): void {
    this.#midReply = true;
    this.#output.add(chunk, start, end);
  }

  onReply({ label, at, rewrite, done }: Sent, whole: Buffer | undefined, now: number): void {
    this.#midReply = false;
    const reply = rewrite && whole ? rewrite(whole) : whole;
    if (rewrite && rewrite !== SILENCE) this.rewriting--;
    done?.();
    this.#inFlight--;
    if (reply) this.#output.add(reply);
    if (label) this.#record(label, Math.max(now - at, 0), reply);
  }

  onPause(): void {
    this.advance();
  }

  /** A command that may or may not have run can only be answered as a server that died would. */
  onLost({ rewrite, done }: Sent): void {
    if (this.#blocked === 'sent' && !this.#midReply) this.#blocked = 'unsent';
    else if (rewrite !== SILENCE) this.end();
    if (rewrite && rewrite !== SILENCE) this.rewriting--;
    done?.();
    this.#inFlight--;
    this.#midReply = false;
    this.advance();
  }

  get expectsMessages(): boolean {
    const { protocol, subscriptions } = this.state;
    return protocol === 2 && (subscriptions.any || subscriptions.awaited > 0);
  }

  onMessage(message: Buffer): boolean {
    if (this.state.subscriptions.read(message)) return true;
    this.#output.add(message);
    return false;
  }

  onClosed(): void {
    this.dropBackend();
    if (!this.state.survivesBackend()) this.end();
    this.advance();
  }

  #join(login: Login): void {
    const { grant, route } = login;
    const changes = route.current.id !== this.database?.route.id || grant.role !== this.login.grant.role;
    if (changes && this.#owns) this.#backend?.close();
    else if (changes) this.dropBackend();
    this.database?.leave(this);
    this.login = login;
    this.database = this.services.databases.join(this, route);
    for (const need of ['read', 'write'] as const)
      this.#allowed[need] = !denyAccess(grant, route.current, this.channel, need);
  }

  get channel(): 'wire' | 'http' {
    return this.login.source === 'api' ? 'http' : 'wire';
  }

  /** The hot path. It takes requests until one has to wait. */
  #dispatch(): void {
    const { reader, database, state } = this;
    let stalled = true;
    let now = 0;
    reader.limits.words = MAX_WORDS;
    reader.limits.bytes =
      Math.min(Math.max(database.route.settings.max_memory_mb, COMMAND_MB.least), COMMAND_MB.most) << 20;
    while (!this.#running && !this.#ended && !(this.#endWhenIdle && !state.transaction)) {
      const request = this.#peek();
      if (!request) {
        stalled = this.#running;
        break;
      }
      const command = commandOf(request);
      if (!command || !this.#isPlain(command)) {
        const copy = request.copy();
        reader.take();
        this.#run(() => this.services.run(this, copy, command));
        break;
      }
      const backend = this.#backendFor(false);
      if (!backend) break;
      now ||= performance.now();
      this.#inFlight++;
      backend.send(
        { caller: this, label: command.label, at: now, rewrite: undefined, done: undefined },
        request.bytes,
        request.start,
        request.end,
      );
      reader.take();
    }
    if (!this.#ended) this.#socket.throttle(stalled);
    if (this.gone || this.#endWhenIdle) this.#finish(stalled);
  }

  #isPlain({ kind, need, grows, makes }: Command): boolean {
    if (kind !== 'plain' || !this.#allowed[need] || !this.state.isOrdinary) return false;
    return !this.database.guardsWrites || (this.rewriting === 0 && !grows && !makes);
  }

  #peek(): Request | undefined {
    try {
      return this.reader.peek();
    } catch (error) {
      if (!(error instanceof ProtocolError)) throw error;
      this.services.pools.metrics.refusals.inc({ sqlstate: error.code });
      return void this.#run(() => this.finishWith(encode(error)));
    }
  }

  #run(work: () => Promise<void>): void {
    this.#running = true;
    const done = (): void => {
      this.#running = false;
      this.#waitingSince = undefined;
      this.#dispatch();
    };
    work().then(done, (error: unknown) => {
      if (!(error instanceof Ended))
        this.services.runtime.log.error({ err: error }, 'a Redis command failed unexpectedly');
      this.end(error instanceof Ended ? undefined : INTERNAL);
      done();
    });
  }

  #changed(): Promise<void> {
    const givesUp = this.#blocked && (this.#socket.gone || (this.#endWhenIdle && this.#blocked === 'unsent'));
    if (this.#ended || givesUp) return Promise.reject(new Ended());
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }

  /** The backend that the next command may be sent to now. If there is none, `advance` is called once there may be. */
  #backendFor(own: boolean): Backend | undefined {
    const { database, state } = this;
    const needsOwn = own || state.needsOwnBackend;
    if (this.#inFlight >= WINDOW || this.#output.full || this.#ended) return undefined;
    if (database.serving && !(this.#backend?.accepts && (this.#owns || !needsOwn)) && this.#inFlight === 0) {
      this.dropBackend();
      if (needsOwn) void this.#openOwn();
      else if (!this.#opening) this.#backend = database.shared(this.#role, state.protocol);
    }
    const backend = this.#backend;
    const usable = database.serving && backend?.accepts === true && (this.#owns ? !this.#opening : !needsOwn);
    this.#noteWait(usable || this.#inFlight > 0);
    return usable && !backend.congested ? backend : undefined;
  }

  #noteWait(over: boolean): boolean {
    this.#waitingSince = over ? undefined : (this.#waitingSince ?? performance.now());
    return over;
  }

  get #role(): ReturnType<typeof loginFor> {
    return loginFor(backendRole(this.login.grant), this.database.route.kind);
  }

  /** Resolves once the backend has all that the client had set up, or could not be opened. */
  #openOwn(): Promise<void> {
    if (this.#owns) return Promise.resolve();
    this.#opening ??= this.#connect().finally(() => {
      this.#opening = undefined;
      this.advance();
    });
    return this.#opening;
  }

  async #connect(): Promise<void> {
    const { database, state } = this;
    const [role, { protocol }] = [this.#role, state];
    const backend = await database.connect(role, protocol);
    if (!backend) return;
    const isStale =
      database !== this.database || state !== this.state || role !== this.#role || protocol !== state.protocol;
    if (isStale || this.#finished || this.#inFlight > 0) return backend.close();
    backend.listener = this;
    this.#backend = backend;
    this.#owns = true;
    const { commands, notice } = state.replay();
    this.#output.add(notice);
    await Promise.allSettled(commands.map((command) => backend.call(command)));
  }

  /** The server keeps what a full client has not taken. Others leave a shared backend, so that few wait behind it. */
  #pushBack(): void {
    if (!this.#output.full) {
      this.#resumeBackend?.();
      this.#resumeBackend = undefined;
    } else if (this.state.subscriptions.any) this.#cutOff();
    else if (!this.#resumeBackend && this.#backend && this.#inFlight > 0) {
      if (!this.#owns) this.#backend.accepts = false;
      this.#resumeBackend = this.#backend.pause();
    }
  }

  #cutOff(): void {
    this.services.runtime.log.info({ route: this.database.route.name }, 'cut off a client that does not read');
    this.login.stream.destroy();
    this.end();
  }

  /** What a client sent before it left still runs, as on a server. */
  #finish(stalled: boolean): void {
    const idle = this.#inFlight === 0 && !this.#running;
    if (!this.#ended && idle) {
      if (this.#socket.gone ? !stalled : !this.state.transaction && this.#output.backlog === 0) this.end();
      return;
    }
    // Replies that are rewritten may have expiries to follow.
    if (!this.#ended || this.#finished || this.#running || this.rewriting > 0) return;
    this.#finished = true;
    this.#resumeBackend?.();
    this.dropBackend();
    this.database.leave(this);
  }
}
