import { backendRole } from '../../../../shared/access.js';
import { CODE, CommandError } from '../../../../shared/engines/mongodb/errors.js';
import type { Command } from '../../../../shared/engines/mongodb/messages.js';
import { Refusal } from '../../../../shared/errors.js';
import type { Login } from '../../../clients/session.js';
import type { BackendUser } from '../../../pool/backend.js';
import { type PoolSlot, SUSPECT_SILENCE_MS } from '../../../pool/budget.js';
import type { PoolClient } from '../../../pool/slots.js';
import type { Backend } from '../backend/backend.js';
import { ConnectionLost, type Listener } from '../backend/connection.js';
import { MongoPool } from '../backend/pool.js';
import { failureOf, isOk, withoutTopology } from './replies.js';
import type { Services } from './services.js';
import { continuesTransaction, withoutClusterTime } from './transactions.js';

const OBEY_WITHIN_MS = 2_000;
const NO_LONGER_PRIMARY: ReadonlySet<number> = new Set([
  CODE.NotWritablePrimary,
  CODE.NotPrimaryNoSecondaryOk,
  CODE.NotPrimaryOrSecondary,
  CODE.PrimarySteppedDown,
  CODE.InterruptedDueToReplStateChange,
  CODE.ShutdownInProgress,
  CODE.InterruptedAtShutdown,
]);
const UNREAD = new Refusal('timed-out', 'the client did not read its reply');
export const INTERRUPTED = new CommandError('Interrupted', 'operation was interrupted');

/** Who awaits a reply. Bytes are only lent to it. */
export interface Receiver {
  /** `failure` is the code of its error, if it has one. */
  onReply(reply: Buffer, failure: number | undefined): void;
  /** If present, it gets a long reply in parts. Returns false to be given no more until `resume`. */
  onPart?(part: Buffer, isLast: boolean): boolean;
  onFailure(error: Refusal): void;
}

/** One client's standing with its pool. It has a backend for the length of one command, which it times. */
export class Lease implements PoolClient<Backend>, BackendUser, Listener {
  readonly pool: MongoPool;
  lastSlot: PoolSlot<Backend> | undefined;
  since = 0;
  #slot: PoolSlot<Backend> | undefined;
  #command: Command | undefined;
  #receiver: Receiver | undefined;
  /** Why its command is being stopped, and since when. */
  #stopping: { error: Refusal; since: number } | undefined;
  #retried = false;
  #lastTick = 0;

  constructor(
    private readonly login: Login,
    private readonly services: Services,
  ) {
    const { route, grant, mode } = login;
    this.pool = services.pools.poolFor(
      route,
      backendRole(grant),
      mode,
      (setup) => new MongoPool(setup, services.servers),
    );
    this.pool.join(this, route);
  }

  get streams(): boolean {
    return this.#receiver?.onPart !== undefined;
  }

  get backendPid(): number | undefined {
    return this.#slot?.backend.pid;
  }

  send(command: Command, receiver: Receiver): void {
    this.#command = command;
    this.#receiver = receiver;
    this.#retried = false;
    if (this.pool.route.held && continuesTransaction(command)) void this.#sendAside(command);
    else this.#acquire();
  }

  resume(): void {
    this.#slot?.backend.connection.resume();
  }

  /** Has the server stop the command, which then fails with `error` unless it was done already. */
  async interrupt(error: Refusal): Promise<void> {
    if (!this.#slot) return void this.abandon(error);
    if (this.#stopping) return;
    this.#stopping = { error, since: performance.now() };
    await this.#slot.backend.interrupt();
  }

  /** Fails the command at once. Resolves when the server has let go of it. */
  abandon(error: Refusal): Promise<void> | undefined {
    const backend = this.#slot?.backend;
    this.#slot = undefined;
    this.pool.stopWaiting(this);
    backend?.disown();
    this.#finish()?.onFailure(error);
    return backend?.closed;
  }

  leave(): void {
    this.pool.leave(this);
  }

  onGranted(slot: PoolSlot<Backend>): void {
    const { backend } = slot;
    const command = this.#command as Command;
    this.#slot = slot;
    backend.user = this;
    this.since = this.#lastTick = backend.busySince = performance.now();
    const isAhead = command.fields.has('readConcern') && this.pool.justMoved;
    backend.connection.request((isAhead ? withoutClusterTime(command) : command).message, this);
  }

  onRefused(error: Refusal): void {
    this.#finish()?.onFailure(error);
  }

  onRouteChange(): void {}

  evict(): void {
    const { log } = this.services.runtime;
    log.warn({ route: this.pool.route.name }, 'stopped a command whose backend another tenant needed');
    const message = "the command was stopped: the server's backends are all in use, and another tenant needed this one";
    void this.abandon(new Refusal('too-many-connections', message, 'Run fewer slow commands at once.'));
  }

  onReply(reply: Buffer): void {
    const failure = failureOf(reply);
    if (failure !== undefined && NO_LONGER_PRIMARY.has(failure)) {
      (this.#slot as PoolSlot<Backend>).backend.spoiled = true;
      this.pool.idle.close();
      reply = withoutTopology(reply);
    }
    this.pool.cursors.note(this.#command as Command, reply);
    this.#release();
    if (failure === CODE.Interrupted && this.#stopping && !isOk(reply)) this.onRefused(this.#stopping.error);
    else if (failure === CODE.Unauthorized && !this.#retried && !isOk(reply)) void this.#retryOnce();
    else this.#finish()?.onReply(reply, failure);
  }

  onPart(part: Buffer, isLast: boolean): void {
    if (isLast) this.pool.cursors.note(this.#command as Command, undefined);
    const { backend } = isLast ? this.#release() : (this.#slot as PoolSlot<Backend>);
    const receiver = isLast ? this.#finish() : this.#receiver;
    if (!receiver?.onPart?.(part, isLast) && !isLast) backend.connection.pause();
  }

  onLost(): void {
    void this.abandon(new ConnectionLost());
  }

  /** The limits live here, where no `maxTimeMS` can lift them. */
  onTick(now: number): void {
    const { backend, budget } = this.#slot as PoolSlot<Backend>;
    const isExempt = this.pool.role === 'command';
    const limitMs = isExempt || this.login.streaming ? 0 : this.pool.route.settings.query_timeout_ms;
    const sinceLastTick = now - this.#lastTick;
    this.#lastTick = now;
    if (backend.connection.paused) {
      // Time spent waiting for the client is not the command's.
      backend.busySince += sinceLastTick;
      const patienceMs = isExempt ? 0 : this.services.runtime.config.idleInTransactionMs;
      if (patienceMs > 0 && now - backend.heardAt > patienceMs) void this.abandon(UNREAD);
    } else if (this.#stopping) {
      if (now - this.#stopping.since > OBEY_WITHIN_MS) void this.abandon(this.#stopping.error);
    } else if (limitMs > 0 && now - backend.busySince > limitMs) {
      const hint = `query_timeout_ms is ${limitMs} for this database. Change it in the workspace's settings.`;
      void this.interrupt(new Refusal('timed-out', 'operation exceeded time limit', hint));
    } else if (now - Math.max(backend.heardAt, backend.busySince) > SUSPECT_SILENCE_MS) {
      void budget.checkHealth(backend, now);
    }
  }

  #acquire(): void {
    const slot = this.pool.acquire(this);
    if (slot) this.onGranted(slot);
  }

  #release(): PoolSlot<Backend> {
    const slot = this.#slot as PoolSlot<Backend>;
    this.#slot = undefined;
    this.pool.release(slot, slot.backend.heardAt);
    return slot;
  }

  #finish(): Receiver | undefined {
    const receiver = this.#receiver;
    this.#command = this.#receiver = this.#stopping = undefined;
    return receiver;
  }

  /** A hold lets open transactions end, until the server refuses their login. */
  async #sendAside(command: Command): Promise<void> {
    let sent = false;
    const reply = await this.pool
      .aside(async (connection) => {
        sent = this.#command === command;
        return sent ? connection.ask(command.message) : undefined;
      })
      .catch(() => undefined);
    if (this.#command !== command) return;
    const failure = reply && failureOf(reply);
    if (!sent || failure === CODE.Unauthorized) this.#acquire();
    else if (reply) this.#finish()?.onReply(reply, failure);
    else this.onRefused(new ConnectionLost());
  }

  /** A hold takes the logins' rights away, and this node may not have heard of it yet. The command has not run. */
  async #retryOnce(): Promise<void> {
    const command = this.#command;
    this.#retried = true;
    await this.login.route.refresh();
    if (this.#command === command) this.#acquire();
  }
}
