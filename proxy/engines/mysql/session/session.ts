import { backendRole } from '../../../../shared/access.js';
import { ER, errorOf, MysqlError } from '../../../../shared/engines/mysql/errors.js';
import { loginName } from '../../../../shared/engines/mysql/roles.js';
import { COMMAND, STATUS } from '../../../../shared/engines/mysql/wire/constants.js';
import { command } from '../../../../shared/engines/mysql/wire/messages.js';
import type { ReplyShape } from '../../../../shared/engines/mysql/wire/reply.js';
import { Refusal } from '../../../../shared/errors.js';
import { type ClientReport, shortened } from '../../../clients/questions.js';
import type { ClientSession, Login } from '../../../clients/session.js';
import type { Core } from '../../../engine.js';
import { ClientGone } from '../../../login/pending-connection.js';
import type { BackendUser } from '../../../pool/backend.js';
import type { PoolSlot } from '../../../pool/budget.js';
import type { PoolClient } from '../../../pool/slots.js';
import { SessionMetrics } from '../../../statistics/session-metrics.js';
import type { Backend, Resident } from '../backend/backend.js';
import { ConnectionLost } from '../backend/connection.js';
import type { Pin } from '../backend/inspector.js';
import { MysqlPool, type Servers } from '../backend/pool.js';
import type { SessionState } from '../backend/state.js';
import type { Client } from './client.js';
import { PreparedStatements } from './prepared.js';
import type { Relay } from './relay.js';

/** A routine can catch a cancel and go on, so it has this long to stop before its session is ended. */
const OBEY_CANCEL_WITHIN_MS = 2_000;
const SUSPECT_SILENCE_MS = 3_000;
/** A client that may have become pinned or free is looked at once it has been silent for this long. */
const INSPECT_AFTER_MS = 20;
const ATTACH_TRIES = 3;
const NO_PINS: ReadonlySet<Pin> = new Set();
const INTERRUPTED = new MysqlError(ER.interrupted, 'Query execution was interrupted');

export interface Services extends Core {
  servers: Servers;
}

/** One login's standing with its pool: it takes a backend when it needs one, times its use, and lets go when it can. */
export class Session implements ClientSession, PoolClient<Backend>, BackendUser, Resident {
  readonly pool: MysqlPool;
  readonly metrics: SessionMetrics;
  readonly prepared = new PreparedStatements();
  lastSlot: PoolSlot<Backend> | undefined;
  home: Backend | undefined;
  gone = false;
  since = 0;
  /** The command that is being served, as text. */
  serving: string | undefined;
  /** It has run only what cannot change a session. */
  pristine = true;
  madeTemporaryTable = false;
  pins = NO_PINS;
  /** Called as it ends. */
  onEnd: (() => void) | undefined;
  #slot: PoolSlot<Backend> | undefined;
  #waiting: { resolve(slot: PoolSlot<Backend>): void; reject(error: Error): void } | undefined;
  #relay: Relay | undefined;
  #timed = false;
  #cancelling: Promise<void> | undefined;
  #cancelled = false;
  #overdueSince = 0;
  #silentSince = 0;
  #lastTick = 0;
  /** It has its place in the share that pins have. */
  #admitted = false;
  /** Counts the statements that may have changed its pins, and those of them that an inspection has covered. */
  #doubts = 0;
  #resolved = 0;
  #inspecting: Promise<void> | undefined;
  #dismissal: Refusal | undefined;

  constructor(
    readonly login: Login,
    readonly client: Client,
    public state: SessionState,
    readonly services: Services,
  ) {
    const create = (setup: ConstructorParameters<typeof MysqlPool>[0]): MysqlPool =>
      new MysqlPool(setup, services.servers);
    this.pool = services.pools.poolFor(login.route, backendRole(login.grant), login.mode, create);
    this.metrics = new SessionMetrics(services, login.source);
    this.pool.join(this, login.route);
  }

  get pid(): number {
    return this.client.id;
  }

  get options(): number {
    return this.client.options;
  }

  get asNew(): boolean {
    return this.pristine && !this.#slot && this.serving === undefined && !this.gone;
  }

  get heldBytes(): number {
    const { socket, messageBytes } = this.client;
    return socket.input.buffered + messageBytes + this.prepared.bytes + this.state.heldBytes;
  }

  get pinned(): boolean {
    return this.pins.size > 0;
  }

  get holdsPin(): boolean {
    return this.#admitted;
  }

  /** An open cursor, or a parameter sent ahead, is as bound to its backend as a transaction is. */
  get inTransaction(): boolean {
    return (this.state.status & STATUS.inTransaction) !== 0 || this.prepared.unfinished > 0;
  }

  /** The backend that holds its session, at once if that is still there. It is this client's until `settle`. */
  attach(): Backend | Promise<Backend> {
    if (this.gone) throw new ClientGone();
    const slot = this.#slot ?? this.pool.acquire(this);
    if (slot && !this.#slot) this.#take(slot);
    return slot && slot.backend.resident === this ? slot.backend : this.#moveIn();
  }

  /** Sends a request, and has `relay` pass on its reply. */
  async exchange(packets: Buffer, shape: ReplyShape, relay: Relay, timed = true): Promise<void> {
    const { connection } = relay;
    const { backend } = this.#slot as PoolSlot<Backend>;
    if (this.#cancelled) throw INTERRUPTED;
    this.#relay = relay;
    this.#timed = timed;
    this.#overdueSince = 0;
    backend.busySince = this.#lastTick = performance.now();
    await connection.request(packets, shape, relay);
    this.#relay = undefined;
    // A cancel that is still on its way must not meet the next statement.
    if (this.#cancelling) await this.#cancelling;
    if (connection !== backend.connection) return;
    // An error does not say what has become of the transaction.
    if (relay.error) await connection.ask(command(COMMAND.ping));
    this.state.status = connection.reply.status;
  }

  /** Before a statement that is sure to pin it. */
  admitPin(pin: Pin): void {
    const refusal = this.#admitted ? undefined : this.pool.pinShare.refuse(this.pool.route, pin);
    if (refusal) throw refusal;
    this.#admitted = true;
    this.doubtPins();
  }

  /** After a statement that may have pinned or freed it. It keeps its backend until that is known. */
  doubtPins(): void {
    this.#doubts++;
  }

  /** Finds out now what pins it. */
  async inspect(): Promise<void> {
    await this.#inspecting;
    if (!this.#slot || this.#resolved === this.#doubts) return;
    this.#inspecting ??= this.#inspect(this.#slot.backend);
    await this.#inspecting;
  }

  /** After each command: gives the backend back, unless something binds the client to it. */
  settle(): Promise<void> | undefined {
    const slot = this.#slot;
    const { pool } = this;
    this.serving = undefined;
    this.#cancelled = false;
    if (this.gone || (slot && this.inTransaction)) return undefined;
    if (this.#dismissal) return void this.end(this.#dismissal);
    if (!slot) return undefined;
    if (this.#resolved < this.#doubts) {
      const wanted = pool.waiters > 0 || slot.budget.contested || !pool.serves(slot);
      return wanted ? this.inspect().then(() => this.#settleIfIdle()) : undefined;
    }
    if (this.pinned) return pool.serves(slot) ? undefined : void this.end(moved(this.pins));
    this.#slot = undefined;
    pool.release(slot, slot.backend.heardAt);
    return undefined;
  }

  /** Goes on with a new session on the server, as after COM_RESET_CONNECTION. */
  async startAfresh(state: SessionState): Promise<void> {
    this.home?.abandon();
    state.database = this.state.database;
    this.state = state;
    this.prepared.clear();
    this.madeTemporaryTable = false;
    this.#resolved = ++this.#doubts;
    this.#setPins(NO_PINS);
    // Its locks must be gone before the client hears so.
    if (this.#slot) await this.attach();
  }

  /** Leaves its pool. Resolves once the server has let go of what it held. */
  leave(): Promise<void> | undefined {
    if (this.gone) return undefined;
    this.gone = true;
    const backend = this.#slot?.backend;
    if (this.#relay && backend && this.serving) {
      this.metrics.statement(
        this.pool.route,
        this.serving,
        performance.now() - backend.busySince,
        String(ER.interrupted[0]),
      );
    }
    this.#slot = undefined;
    this.#setPins(NO_PINS);
    this.pool.leave(this);
    this.#waiting?.reject(new ClientGone());
    const side = this.#relay?.connection;
    if (side && backend && side !== backend.connection) void backend.inspector.kill('CONNECTION', side.id);
    backend?.close();
    this.home?.abandon();
    this.onEnd?.();
    return backend?.closed;
  }

  end(error: Refusal): void {
    void this.terminate(error);
  }

  async terminate(error: Refusal): Promise<void> {
    if (this.gone) return;
    const midMessage = this.#relay?.connection.reply.midMessage;
    this.metrics.refusal(String(errorOf(error).errno));
    const left = this.leave();
    this.client.close(midMessage ? undefined : error);
    await left;
  }

  endWhenIdle(error: Refusal): void {
    this.#dismissal = error;
    this.#settleIfIdle();
  }

  async cancel(): Promise<void> {
    if (this.serving === undefined) return;
    const [relay, backend] = [this.#relay, this.#slot?.backend];
    if (relay && backend) {
      this.#cancelling ??= backend.inspector.kill('QUERY', relay.connection.id).then(() => {
        this.#cancelling = undefined;
      });
      await this.#cancelling;
    } else if (this.#waiting) {
      this.onRefused(INTERRUPTED);
      this.pool.stopWaiting(this);
    } else this.#cancelled = true;
  }

  report(): ClientReport {
    const { route, login } = this.pool;
    const toDate = (at: number): number => performance.timeOrigin + at;
    return {
      pid: this.pid,
      backendPid: this.home?.pid,
      database: route.name,
      role: this.login.grant.role,
      user: loginName(route.database.name, login),
      application: '',
      state: this.serving !== undefined ? 'active' : this.inTransaction ? 'idle in transaction' : 'idle',
      query: shortened(this.serving ?? this.metrics.lastText),
      connectedAt: toDate(this.metrics.connectedAt),
      changedAt: toDate(this.metrics.lastAt),
    };
  }

  onGranted(slot: PoolSlot<Backend>): void {
    this.#take(slot);
    this.#waiting?.resolve(slot);
    this.#waiting = undefined;
  }

  onRefused(error: Refusal): void {
    this.#waiting?.reject(error);
    this.#waiting = undefined;
  }

  onRouteChange(): void {
    this.#settleIfIdle();
  }

  onDrain(): void {
    this.#relay?.connection.resume();
  }

  evict(): void {
    const { log } = this.services.runtime;
    log.warn({ route: this.pool.route.name }, 'ended a client whose backend another tenant needed');
    const message = "terminating connection: the server's backends are all in use, and another tenant needed this one";
    this.end(new Refusal('too-many-connections', message, 'End transactions sooner, and release locks.'));
  }

  /** The limits live here, where no SET or hint can lift them. */
  onTick(now: number): void {
    const slot = this.#slot as PoolSlot<Backend>;
    const { backend } = slot;
    const { socket } = this.client;
    const relay = this.#relay;
    const sinceLastTick = now - this.#lastTick;
    this.#lastTick = now;
    if (socket.spoke) this.#silentSince = now;
    socket.spoke = false;
    if (relay && !relay.connection.paused && !backend.receiving) {
      this.#timeStatement(slot, relay, now);
      return;
    }

    // Time spent waiting for the client is not the statement's.
    if (relay) backend.busySince += sinceLastTick;
    const silentFor = now - Math.max(backend.heardAt, this.#silentSince);
    const limitMs = this.#exempt ? 0 : this.services.runtime.config.idleInTransactionMs;
    if (relay || this.inTransaction || socket.congested) {
      if (limitMs === 0 || silentFor <= limitMs) return;
      const hint = `A connection may stay silent for ${limitMs} ms while it has a transaction open or a result unread.`;
      this.end(new MysqlError(ER.idleTooLong, 'The client was disconnected by the server because of inactivity', hint));
    } else if (this.#resolved < this.#doubts && !this.#inspecting && this.serving === undefined) {
      if (silentFor > INSPECT_AFTER_MS) void this.inspect().then(() => this.#settleIfIdle());
    }
  }

  /** A user's migration command has a time limit of its own. */
  get #exempt(): boolean {
    return this.pool.role === 'command';
  }

  #timeStatement({ backend, budget }: PoolSlot<Backend>, relay: Relay, now: number): void {
    const limitMs =
      this.#timed && !this.#exempt && !this.login.streaming ? this.pool.route.settings.query_timeout_ms : 0;
    if (this.#overdueSince > 0) {
      if (now - this.#overdueSince > OBEY_CANCEL_WITHIN_MS) this.end(overTime(limitMs));
    } else if (limitMs > 0 && now - backend.busySince > limitMs) {
      this.#overdueSince = now;
      relay.cutShort ??= overTime(limitMs);
      void this.cancel();
    } else if (now - Math.max(backend.heardAt, backend.busySince) > SUSPECT_SILENCE_MS) {
      void budget.checkHealth(backend, now);
    }
  }

  #settleIfIdle(): void {
    if (this.serving === undefined) void this.settle();
  }

  #take(slot: PoolSlot<Backend>): void {
    this.#slot = slot;
    slot.backend.user = this;
    this.since = slot.backend.busySince = performance.now();
  }

  async #moveIn(): Promise<Backend> {
    for (let tries = 1; ; tries++) {
      const { backend } =
        this.#slot ??
        (await new Promise<PoolSlot<Backend>>((resolve, reject) => {
          this.#waiting = { resolve, reject };
        }));
      try {
        if (backend.resident !== this) await this.home?.vacate(this);
        if (backend.resident !== this && !this.gone) await backend.host(this);
      } catch (error) {
        this.#slot = undefined;
        backend.close();
        if (this.gone) throw new ClientGone();
        if (!(error instanceof ConnectionLost) || tries === ATTACH_TRIES) throw error;
        const slot = this.pool.acquire(this);
        if (slot) this.#take(slot);
        continue;
      }
      if (this.gone) throw new ClientGone();
      return backend;
    }
  }

  /** A pin that no text gave away has not been counted. If there is no room for it, its client is ended. */
  async #inspect(backend: Backend): Promise<void> {
    const [doubts, { busySince }] = [this.#doubts, backend];
    const found = await backend.inspector.inspect(backend.pid, true).catch(() => undefined);
    this.#inspecting = undefined;
    if (!found) return this.end(new ConnectionLost());
    // The locks of a statement or transaction that has begun since are no pins.
    if (this.gone || doubts !== this.#doubts || busySince !== backend.busySince) return;
    const [pin] = this.#admitted ? [] : found.pins;
    const refusal = pin && this.pool.pinShare.refuse(this.pool.route, pin);
    if (refusal) return this.end(refusal);
    this.#resolved = doubts;
    this.#setPins(found.pins);
  }

  #setPins(pins: ReadonlySet<Pin>): void {
    this.pins = pins;
    this.#admitted = pins.size > 0;
    this.metrics.pins(pins, this.pool);
  }
}

function overTime(limitMs: number): MysqlError {
  const hint = `query_timeout_ms is ${limitMs} for this database. Change it in the workspace's settings.`;
  return new MysqlError(ER.timeout, 'Query execution was interrupted, maximum statement execution time exceeded', hint);
}

function moved(pins: ReadonlySet<Pin>): Refusal {
  const message = `terminating connection: the database is being moved, restored or copied, and its ${[...pins][0]} cannot follow`;
  return new Refusal('terminated', message, 'Connect again.');
}
