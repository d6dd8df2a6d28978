import { backendRole } from '../../../shared/access.js';
import { decode, encode, NOTHING, type RedisError, TYPE } from '../../../shared/engines/redis/resp.js';
import { loginFor } from '../../../shared/engines/redis/roles.js';
import type { Login } from '../../clients/session.js';
import type { Core } from '../../engine.js';
import type { Backend, Caller, Listener, Rewrite, Sent } from './backend.js';
import type { Database } from './database.js';
import type { Output } from './output.js';
import type { ClientState } from './state.js';

/** One client's commands that may be under way. On a shared backend, others wait behind them. */
const WINDOW = 256;
const SILENCE: Rewrite = () => NOTHING;

/** The session whose link it is. */
interface Client {
  readonly login: Login;
  readonly state: ClientState;
  readonly database: Database;
  readonly services: Core;
  readonly ended: boolean;
  advance(): void;
  end(): void;
}

export interface SendOptions {
  label?: string;
  rewrite?: Rewrite | undefined;
  /** It needs a backend that is not shared. */
  own?: boolean;
  done?: Sent['done'];
}

/**
 * One client's way to its server: a backend that is shared or its own, and the commands under way there. They are all
 * on one backend, which is why replies come in order.
 */
export class Link implements Caller, Listener {
  inFlight = 0;
  /** Commands under way whose replies are rewritten. */
  rewriting = 0;
  /** Set while the client's command is a blocking one. */
  blocked: 'unsent' | 'sent' | undefined;
  /** For a backend, or for the end of a hold. */
  waitingSince: number | undefined;
  lastLabel = '';
  closed = false;
  #backend: Backend | undefined;
  #owns = false;
  #opening: Promise<void> | undefined;
  #midReply = false;
  #resumeBackend: (() => void) | undefined;

  constructor(
    private readonly client: Client,
    private readonly output: Output,
  ) {}

  /** Its backend, unless that is shared. */
  get own(): Backend | undefined {
    return this.#owns ? this.#backend : undefined;
  }

  /** Nothing is under way but, at most, a command that is blocked and so has not run. */
  get owesNothing(): boolean {
    return this.inFlight === (this.blocked === 'sent' ? 1 : 0) && !this.#midReply;
  }

  /** The backend that the next command may be sent to now. If there is none, the client is advanced once there may be. */
  backendFor(own: boolean): Backend | undefined {
    const { database, state, ended } = this.client;
    const needsOwn = own || state.needsOwnBackend;
    if (this.inFlight >= WINDOW || this.output.full || ended) return undefined;
    if (database.serving && !(this.#backend?.accepts && (this.#owns || !needsOwn)) && this.inFlight === 0) {
      this.dropBackend();
      if (needsOwn) void this.openOwn();
      else if (!this.#opening) this.#backend = database.shared(this.#role, state.protocol);
    }
    const backend = this.#backend;
    const usable = database.serving && backend?.accepts === true && (this.#owns ? !this.#opening : !needsOwn);
    this.noteWait(usable || this.inFlight > 0);
    return usable && !backend.congested ? backend : undefined;
  }

  noteWait(over: boolean): boolean {
    this.waitingSince = over ? undefined : (this.waitingSince ?? performance.now());
    return over;
  }

  /** To the backend that `backendFor` has just given. */
  send(backend: Backend, bytes: Buffer, { label = '', rewrite, done }: SendOptions): void {
    if (rewrite) this.rewriting++;
    this.inFlight++;
    // Waiting is not slowness.
    const at = this.blocked ? Infinity : performance.now();
    this.blocked &&= 'sent';
    backend.send({ caller: this, label, at, rewrite, done }, bytes);
  }

  /** From a `Rewrite`: follows the command with one of the proxy's own, ahead of any that the client sends later. */
  followWith(words: string[]): void {
    this.inFlight++;
    this.#backend?.send({ caller: this, label: '', at: 0, rewrite: SILENCE, done: undefined }, encode(words));
  }

  /** After an error the command is sent again. A timeout is the client's reply. */
  unblock(by: 'ERROR' | 'TIMEOUT'): void {
    if (this.blocked === 'sent') this.client.database.tell(['CLIENT', 'UNBLOCK', String(this.#backend?.id), by]);
  }

  /** Resolves once the backend has all that the client had set up, or could not be opened. */
  openOwn(): Promise<void> {
    if (this.#owns) return Promise.resolve();
    this.#opening ??= this.#connect().finally(() => {
      this.#opening = undefined;
      this.client.advance();
    });
    return this.#opening;
  }

  dropBackend(): void {
    const { own } = this;
    this.#backend = undefined;
    this.#owns = false;
    if (!own) return;
    own.listener = undefined;
    own.close();
  }

  /** The server keeps what a full client has not taken. Others leave a shared backend, so that few wait behind it. */
  pause(): void {
    if (this.#resumeBackend || !this.#backend || this.inFlight === 0) return;
    if (!this.#owns) this.#backend.accepts = false;
    this.#resumeBackend = this.#backend.pause();
  }

  resume(): void {
    this.#resumeBackend?.();
    this.#resumeBackend = undefined;
  }

  close(): void {
    this.closed = true;
    this.resume();
    this.dropBackend();
  }

  onBytes(chunk: Buffer, start: number, end: number): void {
    this.#midReply = true;
    this.output.add(chunk, start, end);
  }

  onReply({ label, at, rewrite, done }: Sent, whole: Buffer | undefined, now: number): void {
    this.#midReply = false;
    const reply = rewrite && whole ? rewrite(whole) : whole;
    if (rewrite && rewrite !== SILENCE) this.rewriting--;
    done?.();
    this.inFlight--;
    if (reply) this.output.add(reply);
    if (label) this.#record(label, Math.max(now - at, 0), reply);
  }

  onPause(): void {
    this.client.advance();
  }

  /** A command that may or may not have run can only be answered as a server that died would. */
  onLost({ rewrite, done }: Sent): void {
    if (this.blocked === 'sent' && !this.#midReply) this.blocked = 'unsent';
    else if (rewrite !== SILENCE) this.client.end();
    if (rewrite && rewrite !== SILENCE) this.rewriting--;
    done?.();
    this.inFlight--;
    this.#midReply = false;
    this.client.advance();
  }

  get expectsMessages(): boolean {
    const { protocol, subscriptions } = this.client.state;
    return protocol === 2 && (subscriptions.any || subscriptions.awaited > 0);
  }

  onMessage(message: Buffer): boolean {
    if (this.client.state.subscriptions.read(message)) return true;
    this.output.add(message);
    return false;
  }

  onClosed(): void {
    this.dropBackend();
    if (!this.client.state.survivesBackend()) this.client.end();
    this.client.advance();
  }

  get #role(): ReturnType<typeof loginFor> {
    return loginFor(backendRole(this.client.login.grant), this.client.database.route.kind);
  }

  async #connect(): Promise<void> {
    const { client } = this;
    const { database, state } = client;
    const [role, { protocol }] = [this.#role, state];
    const backend = await database.connect(role, protocol);
    if (!backend) return;
    const isStale =
      database !== client.database || state !== client.state || role !== this.#role || protocol !== state.protocol;
    if (isStale || this.closed || this.inFlight > 0) return backend.close();
    backend.listener = this;
    this.#backend = backend;
    this.#owns = true;
    const { commands, notice } = state.replay();
    this.output.add(notice);
    await Promise.allSettled(commands.map((command) => backend.call(command)));
  }

  #record(label: string, ms: number, reply: Buffer | undefined): void {
    const { database, login, services } = this.client;
    const { route } = database;
    const code = reply?.[0] === TYPE.error ? (decode(reply) as RedisError).code : undefined;
    this.lastLabel = label;
    services.pools.metrics.statements.record(ms);
    if (route.kind === 'tenant') services.statistics.record(route, login.source, label, ms, code);
  }
}
