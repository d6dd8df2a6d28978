import { setTimeout as delay } from 'node:timers/promises';
import pTimeout from 'p-timeout';
import type { BackendRole } from '../../shared/access.js';
import { Refusal } from '../../shared/errors.js';
import type { Runtime } from '../../shared/runtime.js';
import type { Permits, Shares } from '../capacity/shares.js';
import type { LiveRoute, PhysicalDatabase, Route, RouteServer } from '../routing/route.js';
import type { PooledBackend } from './backend.js';
import { type Claimant, countPinned, type PoolSlot, type ServerBudget } from './budget.js';
import { PinShare } from './pin-share.js';
import { IdleSlots, ownSlot, type PoolClient, type Waiter } from './slots.js';

const CLOSE_IDLE_AFTER_MS = 60_000;
const RETRY_LOGIN_AFTER_MS = 50;
const REFRESH_WITHIN_MS = 1_000;
/** A server that refuses logins may be starting, or fenced by a hold that this node has not yet heard of. */
const REFUSALS_LAST_MS = 3_000;

/** What `Pools` gives a new pool. */
export interface PoolSetup {
  key: string;
  live: LiveRoute;
  role: BackendRole;
  direct: boolean;
  runtime: Runtime;
  shares: Shares;
  budgetOf(server: RouteServer): ServerBudget;
  onWaitOver(ms: number): void;
}

/**
 * Matches the clients of one database and role with its backends, first come first served, and outlasts a move of the
 * database. Each backend needs a permit of the pool's own and one from the server's budget. An engine adds `connect`.
 */
export abstract class Pool<
  Kind extends PooledBackend = PooledBackend,
  Client extends PoolClient<Kind> = PoolClient<Kind>,
> implements Claimant
{
  readonly clients = new Set<Client>();
  readonly slots = new Set<PoolSlot<Kind>>();
  readonly idle = new IdleSlots<Kind>();
  readonly pinShare: PinShare;
  readonly tenant: string;
  readonly role: BackendRole;
  readonly direct: boolean;
  route: Route;
  protected readonly waiting: Waiter<Client>[] = [];
  protected opening = 0;
  /** The budget that has been asked for one more backend. The pool's own permit for it is taken already. */
  protected claimingFrom: ServerBudget | undefined = undefined;
  readonly #permits: Permits;
  #extra = 0;
  #refusedSince: number | undefined;
  #serveScheduled = false;
  #live: LiveRoute;
  #unfollow: (() => void) | undefined;

  /** `pinAdvice` tells a client that may not be pinned what to do instead, in a sentence without its full stop. */
  constructor(
    protected readonly setup: PoolSetup,
    pinAdvice: string,
  ) {
    this.#live = setup.live;
    this.route = setup.live.current;
    this.tenant = this.route.ownerId;
    this.role = setup.role;
    this.direct = setup.direct;
    this.pinShare = new PinShare(this.slots, setup.runtime, setup.budgetOf, pinAdvice);
    this.#permits = setup.shares.forPool(setup.key, this.limit, {
      demand: () => this.demand,
      pinned: () => countPinned(this.slots),
      onShareChange: () => this.#rebalance(),
    });
  }

  /**
   * Logs in as the pool's role. The backend calls `onEnding` once, as it begins to close or is lost. Rejects with a
   * `Refusal` if the server refuses, whose reason is `too-many-connections` if it is only full.
   */
  protected abstract connect(database: PhysicalDatabase, onEnding: () => void): Promise<Kind>;

  get waiters(): number {
    return this.waiting.length;
  }

  get waitingSince(): number {
    return this.waiting[0]?.since ?? Number.POSITIVE_INFINITY;
  }

  get size(): number {
    return this.slots.size + this.opening;
  }

  get demand(): number {
    const atWork = this.slots.size - this.idle.count;
    return Math.min(atWork + Math.max(this.route.held ? 0 : this.waiters, this.opening), this.limit);
  }

  /** A client that asks for a backend now will have to wait for another client, or for a hold. */
  get exhausted(): boolean {
    return this.route.held || (this.idle.count === 0 && (this.size >= this.limit || this.waiters > 0));
  }

  join(client: Client, live: LiveRoute): void {
    if (this.clients.size === 0 || live !== this.#live) {
      this.#unfollow?.();
      this.#live = live;
      this.#unfollow = live.onChange(() => this.#follow());
      this.#follow();
    }
    this.clients.add(client);
  }

  leave(client: Client): void {
    this.stopWaiting(client);
    this.clients.delete(client);
    if (client.lastSlot?.lastClient === client) client.lastSlot.lastClient = undefined;
    if (this.clients.size === 0) this.#unfollow?.();
  }

  /** Gives a slot at once, or else later through the client's `onGranted` or `onRefused`. */
  acquire(client: Client): PoolSlot<Kind> | undefined {
    const atOnce = this.idle.count > 0 && (this.waiters === 0 || ownSlot(client));
    const slot = atOnce ? this.pick(client, this.waiters + 1) : undefined;
    return slot ? this.#take(slot, client) : this.enqueue(client);
  }

  stopWaiting(client: Client): void {
    const index = this.waiting.findIndex((waiter) => waiter.client === client);
    if (index >= 0) this.waiting.splice(index, 1);
    this.serve();
  }

  /** Takes back a backend that is outside any transaction and keeps nothing that its client needs. */
  release(slot: PoolSlot<Kind>, now: number): void {
    const { backend } = slot;
    backend.user = undefined;
    if (backend.spoiled || !this.serves(slot) || this.#permits.excess > 0) backend.close();
    else if (!slot.budget.reclaim(slot, now)) {
      this.rest(slot, now);
      if (this.waiters > 0) this.serve();
    }
  }

  /** Whether new transactions may start on `slot`. */
  serves(slot: PoolSlot<Kind>): boolean {
    return !this.route.held && slot.databaseId === this.route.database.id;
  }

  /** Enforces the time limits. Returns false once the pool has no more use. */
  tick(now: number): boolean {
    const { waitLimitMs } = this.setup.runtime.config;
    while (now - this.waitingSince > waitLimitMs) {
      const message = `no backend came free within ${waitLimitMs} ms`;
      this.waiting.shift()?.client.onRefused(new Refusal('too-many-connections', message, this.#whyNoBackend));
      this.#seek();
    }
    if (now - (this.idle.oldest?.idleSince ?? now) > CLOSE_IDLE_AFTER_MS) this.idle.close(1);
    if (this.slots.size > this.idle.count) for (const { backend } of this.slots) backend.user?.onTick(now);
    if (this.clients.size > 0 || this.size > 0) return true;
    this.#permits.close();
    return false;
  }

  onPermit(budget: ServerBudget, vacated?: Promise<void>): void {
    this.claimingFrom = undefined;
    void this.#open(budget, vacated);
    this.#seek();
  }

  protected get limit(): number {
    const { max_connections, pool_size } = this.route.settings;
    return this.direct ? max_connections : pool_size + this.#extra;
  }

  /** Lets the pool have so many backends beyond `pool_size`. */
  protected enlarge(extra: number): void {
    this.#extra = extra;
    this.#permits.limit = this.limit;
    this.#rebalance();
  }

  /** The waiting clients that no open backend is about to serve. */
  protected get unserved(): number {
    return this.waiters;
  }

  /** The idle slot that `client` is to have, unless it is to wait on. `wanted` counts the clients that need one. */
  protected pick(client: Client, wanted: number): PoolSlot<Kind> | undefined {
    const slot = ownSlot(client) ?? this.idle.find(({ backend }) => !backend.claimed);
    return slot ?? (wanted <= this.opening || this.openSpare() ? undefined : this.idle.oldest);
  }

  /** Gives `slot` to the waiter at `index`. */
  protected grant(slot: PoolSlot<Kind>, index: number): void {
    const [{ client, since }] = this.waiting.splice(index, 1) as [Waiter<Client>];
    this.setup.onWaitOver(performance.now() - since);
    client.onGranted(slot);
  }

  /** For a backend that has been released and stays. */
  protected rest(slot: PoolSlot<Kind>, now: number): void {
    this.idle.add(slot, now);
  }

  protected onOpened(slot: PoolSlot<Kind>): void {
    this.offer(slot);
  }

  /** Called before the clients hear of it, and also when a first client finds the route unchanged. */
  protected onRouteChange(_previous: Route): void {}

  /** Makes a backend available that no client has had meanwhile. */
  protected offer(slot: PoolSlot<Kind>): void {
    // Without clients the pool does not follow its route, and would miss a hold.
    if (!this.serves(slot) || this.clients.size === 0) slot.backend.close();
    if (!slot.backend.ending) this.idle.add(slot, performance.now());
    this.serve();
  }

  /** Those that come in one turn of the event loop are served together. */
  protected enqueue(client: Client): undefined {
    this.waiting.push({ client, since: performance.now() });
    if (this.idle.count === 0) this.#seek();
    else if (!this.#serveScheduled) {
      this.#serveScheduled = true;
      setImmediate(() => {
        this.#serveScheduled = false;
        this.serve();
      });
    }
  }

  protected serve(): void {
    for (let index = 0; index < this.waiting.length && this.idle.count > 0; ) {
      const { client } = this.waiting[index] as Waiter<Client>;
      const slot = this.pick(client, this.waiters);
      if (slot) this.grant(this.#take(slot, client), index);
      else index++;
    }
    this.#seek();
  }

  /** Opens a backend if that takes nothing from anybody. */
  protected openSpare(): boolean {
    if (this.#refusedSince !== undefined || !this.#permits.take()) return false;
    const budget = this.setup.budgetOf(this.route.database.server);
    const granted = budget.takeSpare(this);
    if (granted) void this.#open(budget);
    else this.#permits.give();
    return granted;
  }

  #take(slot: PoolSlot<Kind>, client: Client): PoolSlot<Kind> {
    this.idle.remove(slot);
    slot.lastClient = client;
    client.lastSlot = slot;
    return slot;
  }

  #follow(): void {
    const previous = this.route;
    this.route = this.#live.current;
    this.onRouteChange(previous);
    if (this.route === previous) return;
    this.#permits.limit = this.limit;
    this.setup.budgetOf(this.route.database.server);
    if (this.route.held || this.route.database.id !== previous.database.id) {
      this.#dropClaim();
      this.idle.close();
    }
    for (const client of [...this.clients]) client.onRouteChange(previous);
    this.#rebalance();
  }

  #rebalance(): void {
    this.idle.close(this.#permits.excess);
    this.serve();
  }

  /** Asks for one more backend if clients wait for one, and stops asking if none does. */
  #seek(): void {
    if (this.route.held || this.unserved <= this.opening) this.#dropClaim();
    else if (!this.claimingFrom && this.#permits.take()) {
      this.claimingFrom = this.setup.budgetOf(this.route.database.server);
      this.claimingFrom.claim(this);
    }
  }

  #dropClaim(): void {
    if (!this.claimingFrom) return;
    this.claimingFrom.withdraw(this);
    this.claimingFrom = undefined;
    this.#permits.give();
  }

  async #open(budget: ServerBudget, vacated?: Promise<void>): Promise<void> {
    const { tenant } = this;
    const { database } = this.route;
    this.opening++;
    let slot: PoolSlot<Kind>;
    try {
      await vacated;
      slot = {
        backend: await this.connect(database, () => this.#forget(slot)),
        budget,
        tenant,
        databaseId: database.id,
        openedAt: performance.now(),
        idleSince: undefined,
        lastClient: undefined,
      };
    } catch (error) {
      budget.giveBack(tenant);
      const failure = await this.#afterFailedLogin(error, database);
      this.opening--;
      this.#permits.give();
      if (failure) for (const { client } of this.waiting.splice(0)) client.onRefused(failure);
      return this.serve();
    }
    this.opening--;
    this.#refusedSince = undefined;
    this.slots.add(slot);
    budget.slots.add(slot);
    this.onOpened(slot);
  }

  #forget(slot: PoolSlot<Kind>): void {
    this.idle.remove(slot);
    this.slots.delete(slot);
    slot.budget.vacate(slot);
    this.#permits.give();
    queueMicrotask(() => this.serve());
  }

  /** Gives the error for the waiting clients, unless another try may succeed. */
  async #afterFailedLogin(error: unknown, database: PhysicalDatabase): Promise<Refusal | undefined> {
    await pTimeout(this.#live.refresh(), { milliseconds: REFRESH_WITHIN_MS, message: false });
    const { route } = this;
    const { log, config } = this.setup.runtime;
    if (route.held || route.database.id !== database.id) return undefined;
    const now = performance.now();
    if (this.#refusedSince === undefined || now - this.#refusedSince > config.waitLimitMs) {
      this.#refusedSince = now;
      log.warn({ err: error, route: route.name, server: database.server.id }, 'cannot open a backend');
    }
    const reason = error instanceof Refusal ? error.reason : undefined;
    const passing = reason === 'too-many-connections' || (reason && now - this.#refusedSince < REFUSALS_LAST_MS);
    if (passing || this.slots.size > 0) return delay(RETRY_LOGIN_AFTER_MS, undefined, { ref: false });
    const problem = reason ? 'does not accept connections now' : 'cannot be reached';
    return new Refusal('unreachable', `the database server ${problem}`, 'Try again shortly.');
  }

  get #whyNoBackend(): string {
    if (this.route.held) return 'The database is being moved, restored or copied. Try again shortly.';
    if (this.claimingFrom) return "The server's backends are all in use. End transactions sooner, or move tenants.";
    return 'Every backend is in a transaction or pinned. End transactions sooner, or raise pool_size. A connection to the direct port can see who holds them.';
  }
}
