import type { BackendRole } from '../../shared/access.js';
import { SQLSTATE, WireError } from '../../shared/errors.js';
import type { Capacity } from '../capacity/permits.js';
import type { LiveRoute, Route } from '../routing/route.js';
import { countPinned } from './budget.js';
import { Greetings } from './greetings.js';
import type { Schema, Schemas } from './schemas.js';
import { IdleSeats, ownSeat, type PoolClient, type PoolSeat } from './seats.js';
import { type Supplied, Supply, type SupplySurroundings } from './supply.js';

const CLOSE_IDLE_AFTER_MS = 60_000;

export interface PoolSurroundings extends SupplySurroundings {
  capacity: Capacity;
  schemas: Schemas;
  onWaitOver(ms: number): void;
}

/** Matches the clients of one database and role with its backends. It outlasts a move of the database. */
export class Pool implements Supplied {
  readonly clients = new Set<PoolClient>();
  readonly idle = new IdleSeats();
  readonly supply: Supply;
  greetings = new Greetings();
  route: Route;
  schema: Schema;
  readonly #waiting: { client: PoolClient; since: number }[] = [];
  #live: LiveRoute;
  #unfollow: (() => void) | undefined;

  constructor(
    key: string,
    live: LiveRoute,
    readonly role: BackendRole,
    readonly direct: boolean,
    private readonly around: PoolSurroundings,
  ) {
    this.#live = live;
    this.route = live.current;
    this.schema = around.schemas.of(this.route);
    const holder = {
      demand: () => this.demand,
      pinned: () => countPinned(this.supply.seats),
      onShareChange: () => this.#rebalance(),
    };
    this.supply = new Supply(this, around.capacity.forPool(key, this.#limit, holder), around);
  }

  get waiters(): number {
    return this.#waiting.length;
  }

  get waitingSince(): number {
    return this.#waiting[0]?.since ?? Number.POSITIVE_INFINITY;
  }

  get demand(): number {
    const { seats, opening } = this.supply;
    const waiting = this.route.held ? 0 : this.waiters;
    return Math.min(seats.size - this.idle.count + Math.max(waiting, opening), this.#limit);
  }

  /** A client that asks for a backend now will have to wait for another client, or for a hold. */
  get exhausted(): boolean {
    return this.route.held || (this.idle.count === 0 && (this.supply.size >= this.#limit || this.waiters > 0));
  }

  join(client: PoolClient, live: LiveRoute): void {
    if (this.clients.size === 0 || live !== this.#live) {
      this.#unfollow?.();
      this.#live = live;
      this.#unfollow = live.onChange(() => this.#follow());
      this.#follow();
    }
    this.clients.add(client);
  }

  leave(client: PoolClient): void {
    this.stopWaiting(client);
    this.clients.delete(client);
    if (client.lastSeat?.lastClient === client) client.lastSeat.lastClient = undefined;
    if (this.clients.size === 0) this.#unfollow?.();
  }

  /** Gives a seat at once, or else later through `onGranted`. */
  acquire(client: PoolClient): PoolSeat | undefined {
    const seat = this.waiters === 0 || ownSeat(client) ? this.#pick(client, this.waiters + 1) : undefined;
    if (seat) return seat;
    this.#waiting.push({ client, since: performance.now() });
    this.supply.adjust();
    return undefined;
  }

  stopWaiting(client: PoolClient): void {
    const index = this.#waiting.findIndex((waiter) => waiter.client === client);
    if (index >= 0) this.#waiting.splice(index, 1);
    this.#serve();
  }

  /** Takes back a backend that is outside any transaction and keeps nothing that its client needs. */
  release(seat: PoolSeat, now: number): void {
    const { backend } = seat;
    backend.user = undefined;
    if (backend.spoiled || !this.serves(seat) || this.supply.permits.excess > 0) backend.close();
    else if (!seat.budget.reclaim(seat, now)) {
      this.idle.add(seat, now);
      if (this.waiters > 0) this.#serve();
    }
  }

  /** Whether new transactions may start on `seat`. */
  serves(seat: PoolSeat): boolean {
    return !this.route.held && seat.databaseId === this.route.database.id;
  }

  refreshRoute(): Promise<void> {
    return this.#live.refresh();
  }

  onOpened(seat: PoolSeat): void {
    // Without clients the pool does not follow its route, and would miss a hold.
    if (!this.serves(seat) || this.clients.size === 0) seat.backend.close();
    else this.idle.add(seat, seat.openedAt);
    this.#serve();
  }

  onClosing(seat: PoolSeat): void {
    this.idle.remove(seat);
    queueMicrotask(() => this.#serve());
  }

  onNotOpened(failure: WireError | undefined): void {
    if (failure) for (const { client } of this.#waiting.splice(0)) client.onRefused(failure);
    this.#serve();
  }

  /** Enforces the time limits. Returns false once the pool has no more use. */
  tick(now: number): boolean {
    const { supply } = this;
    if (this.waiters > 0) this.#limitWaits(now);
    if (now - (this.idle.oldest?.idleSince ?? now) > CLOSE_IDLE_AFTER_MS) this.idle.close(1);
    if (supply.seats.size > this.idle.count) for (const { backend } of supply.seats) backend.user?.onTick(now);
    if (this.clients.size > 0 || supply.size > 0) return true;
    supply.permits.close();
    return false;
  }

  get #limit(): number {
    const { max_connections, pool_size } = this.route.settings;
    return this.direct ? max_connections : pool_size;
  }

  #follow(): void {
    const previous = this.route;
    this.route = this.#live.current;
    this.schema = this.around.schemas.of(this.route);
    if (this.route === previous) return;
    this.supply.permits.limit = this.#limit;
    this.around.budgetOf(this.route.database.server);
    const moved = this.route.database.id !== previous.database.id;
    if (moved) this.greetings = new Greetings();
    if (moved || this.route.held) {
      this.supply.dropClaim();
      this.idle.close();
    }
    for (const client of [...this.clients]) client.onRouteChange(previous);
    this.#rebalance();
  }

  #rebalance(): void {
    this.idle.close(this.supply.permits.excess);
    this.#serve();
  }

  #serve(): void {
    for (let first = this.#waiting[0]; first; first = this.#waiting[0]) {
      const seat = this.#pick(first.client, this.waiters);
      if (!seat) break;
      this.#waiting.shift();
      this.around.onWaitOver(performance.now() - first.since);
      first.client.onGranted(seat);
    }
    this.supply.adjust();
  }

  /** A backend on which another client may still want `currval` is taken only when no other is to be had. */
  #pick(client: PoolClient, wanted: number): PoolSeat | undefined {
    const { idle, supply } = this;
    if (idle.count === 0) return undefined;
    let seat = idle.bestFor(client);
    if (!seat && (wanted <= supply.opening || supply.openSpare())) return undefined;
    seat ??= idle.oldest as PoolSeat;
    idle.remove(seat);
    seat.lastClient = client;
    client.lastSeat = seat;
    return seat;
  }

  #limitWaits(now: number): void {
    const { waitLimitMs } = this.around;
    if (now - this.waitingSince > waitLimitMs / 3) {
      const { seats } = this.supply.claimingFrom ?? this.supply;
      [...seats].some(({ backend }) => backend.user?.yieldIfPossible());
    }
    while (now - this.waitingSince > waitLimitMs) {
      const message = `no backend came free within ${waitLimitMs} ms`;
      this.#waiting.shift()?.client.onRefused(new WireError(SQLSTATE.tooManyConnections, message, this.#whyNoBackend));
      this.supply.adjust();
    }
  }

  get #whyNoBackend(): string {
    if (this.route.held) return 'The database is being moved, restored or copied. Try again shortly.';
    if (this.supply.claimingFrom)
      return "The server's backends are all in use. End transactions sooner, or move tenants.";
    return 'Every backend is in a transaction or pinned. End transactions sooner, or raise pool_size.';
  }
}
