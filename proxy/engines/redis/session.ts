import { randomInt } from 'node:crypto';
import { denyAccess, type Need } from '../../../shared/access.js';
import { type Command, commandOf } from '../../../shared/engines/redis/commands.js';
import { errorOf } from '../../../shared/engines/redis/errors.js';
import type { Request, RequestReader } from '../../../shared/engines/redis/requests.js';
import { encode, ProtocolError, RedisError } from '../../../shared/engines/redis/resp.js';
import { Refusal } from '../../../shared/errors.js';
import type { ClientReport } from '../../clients/questions.js';
import type { ClientSession, Login } from '../../clients/session.js';
import type { Core } from '../../engine.js';
import type { Admitted } from '../../login/gate.js';
import { ClientSocket } from '../../sockets/client-socket.js';
import { BackendLost } from './backend.js';
import type { Database, Databases, Member } from './database.js';
import type { Credentials } from './handshake.js';
import { Link, type SendOptions } from './link.js';
import { Output } from './output.js';
import { ClientState } from './state.js';

const MAX_WORDS = 1 << 20;
/** Between these, a command may be as large as `max_memory_mb`. */
const COMMAND_MB = { least: 64, most: 512 };
/** For a client whose backlog is full, or that has yet to take its last replies. */
const READ_WITHIN_MS = 5_000;
const INTERNAL = new Refusal('internal', 'the command failed because of a fault in Tenantry');
const UNREACHABLE = new Refusal('unreachable', 'the database server cannot be reached', 'Try again shortly.');
const HELD = new Refusal('unreachable', 'the database is being moved, restored or copied', 'Try again shortly.');

export interface Services extends Core {
  databases: Databases;
  /** Takes a command that is not plain. */
  run(session: Session, request: Request, command: Command | undefined): Promise<void>;
}

class Ended extends Error {}

/**
 * One client. Its plain commands go straight to a backend. Any other is run by `commands.ts`, one at a time, through
 * the public methods here.
 */
export class Session implements ClientSession, Member {
  readonly pid = randomInt(1, 2 ** 31);
  readonly asNew = false;
  readonly connectedAt = Date.now();
  state = new ClientState();
  database!: Database;
  ended = false;
  readonly link: Link;
  readonly #socket: ClientSocket<RequestReader>;
  readonly #output: Output;
  #allowed: Partial<Record<Need, boolean>> = {};
  /** The command that `run` has, and the way to wake it. */
  #running = false;
  #wake: (() => void) | undefined;
  #closing = false;
  #endWhenIdle = false;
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
    this.link = new Link(this, this.#output);
    this.#awaitsLogin = check !== undefined;
    this.#join(login);
    const advance = (): void => this.advance();
    this.#socket.listen({ onInput: () => this.#dispatch(), onDrain: advance, onGone: advance });
    queueMicrotask(advance);
  }

  get gone(): boolean {
    return this.ended || this.#socket.gone;
  }

  get waits(): boolean {
    return this.link.waitingSince !== undefined;
  }

  get heldBytes(): number {
    const gathered = this.link.own?.gatheredBytes ?? 0;
    return this.ended ? 0 : this.reader.buffered + this.#output.backlog + this.state.bytes + gathered;
  }

  report(): ClientReport {
    return {
      pid: this.pid,
      backendPid: this.link.own?.id,
      database: this.database.route.name,
      role: this.login.grant.role,
      user: this.state.user,
      application: this.state.name,
      state: this.state.describe(this.link.blocked !== undefined),
      query: this.link.lastLabel,
      connectedAt: this.connectedAt,
      changedAt: this.connectedAt,
    };
  }

  async cancel(): Promise<void> {
    this.link.unblock('TIMEOUT');
  }

  /** Drivers take any error for a reply, so it is sent only where it answers a command that has surely not run. */
  end(error?: Refusal): void {
    if (this.ended) return;
    const answers = (this.#running || this.waits) && this.link.owesNothing;
    if (error && answers) this.#output.add(encode(errorOf(error)));
    this.ended = true;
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
    return this.until(() => this.link.backendFor(own) !== undefined);
  }

  /** Sends a command once it can. Its reply reaches the client in its turn. */
  async send(bytes: Buffer, options: SendOptions = {}): Promise<void> {
    const { own = false } = options;
    let backend = this.link.backendFor(own);
    for (; !backend; backend = this.link.backendFor(own)) await this.#changed();
    this.link.send(backend, bytes, options);
  }

  async until(condition: () => boolean): Promise<void> {
    while (!condition()) await this.#changed();
  }

  /** Waits for every reply. */
  settle(): Promise<void> {
    return this.until(() => this.link.inFlight === 0);
  }

  /** For work on the control connection, which is tried again if that is lost. */
  async withControl<Value>(work: (database: Database) => Promise<Value>): Promise<Value> {
    await this.settle();
    for (;;) {
      await this.until(() => this.link.noteWait(this.database.serving));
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

  advance(): void {
    if (this.link.closed) return;
    this.#output.flush();
    if (!this.#output.full) this.link.resume();
    else if (this.state.subscriptions.any) this.#cutOff();
    else this.link.pause();
    const wake = this.#wake;
    this.#wake = undefined;
    wake?.();
    this.#dispatch();
    if (!this.link.own && this.state.listens && this.database.serving && !this.gone) void this.link.openOwn();
  }

  release(): void {
    this.link.unblock('ERROR');
  }

  async restore(): Promise<void> {
    if (this.state.listens || this.link.blocked) await this.link.openOwn();
  }

  onTick(now: number): void {
    const output = this.#output;
    const mustRead = output.full || (output.backlog > 0 && this.#closing);
    if (mustRead && now - output.movedAt > READ_WITHIN_MS) this.#cutOff();
    if (now - (this.link.waitingSince ?? now) > this.services.runtime.config.waitLimitMs) {
      this.end(this.database.route.held ? HELD : UNREACHABLE);
    }
    if (this.#endWhenIdle) this.release();
  }

  #join(login: Login): void {
    const { grant, route } = login;
    const changes = route.current.id !== this.database?.route.id || grant.role !== this.login.grant.role;
    if (changes && this.link.own) this.link.own.close();
    else if (changes) this.link.dropBackend();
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
    const { reader, database, state, link } = this;
    let stalled = true;
    let now = 0;
    reader.limits.words = MAX_WORDS;
    reader.limits.bytes =
      Math.min(Math.max(database.route.settings.max_memory_mb, COMMAND_MB.least), COMMAND_MB.most) << 20;
    while (!this.#running && !this.ended && !(this.#endWhenIdle && !state.transaction)) {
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
      const backend = link.backendFor(false);
      if (!backend) break;
      now ||= performance.now();
      link.inFlight++;
      backend.send(
        { caller: link, label: command.label, at: now, rewrite: undefined, done: undefined },
        request.bytes,
        request.start,
        request.end,
      );
      reader.take();
    }
    if (!this.ended) this.#socket.throttle(stalled);
    if (this.gone || this.#endWhenIdle) this.#finish(stalled);
  }

  #isPlain({ kind, need, grows, makes }: Command): boolean {
    if (kind !== 'plain' || !this.#allowed[need] || !this.state.isOrdinary) return false;
    return !this.database.guardsWrites || (this.link.rewriting === 0 && !grows && !makes);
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
      this.link.waitingSince = undefined;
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
    const givesUp = this.link.blocked && (this.#socket.gone || (this.#endWhenIdle && this.link.blocked === 'unsent'));
    if (this.ended || givesUp) return Promise.reject(new Ended());
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }

  #cutOff(): void {
    this.services.runtime.log.info({ route: this.database.route.name }, 'cut off a client that does not read');
    this.login.stream.destroy();
    this.end();
  }

  /** What a client sent before it left still runs, as on a server. */
  #finish(stalled: boolean): void {
    const idle = this.link.inFlight === 0 && !this.#running;
    if (!this.ended && idle) {
      if (this.#socket.gone ? !stalled : !this.state.transaction && this.#output.backlog === 0) this.end();
      return;
    }
    // Replies that are rewritten may have expiries to follow.
    if (!this.ended || this.link.closed || this.#running || this.link.rewriting > 0) return;
    this.link.close();
    this.database.leave(this);
  }
}
