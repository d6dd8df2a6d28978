import type { BackendRole } from '../../shared/access.js';
import { SQLSTATE } from '../../shared/engines/postgres/sqlstate.js';
import { WireError } from '../../shared/errors.js';
import type { Capacity } from '../capacity/permits.js';
import { Convoys, rideOf } from '../engines/postgres/pool/convoys.js';
import { Greetings } from '../engines/postgres/pool/greetings.js';
import { ServerCheck } from '../engines/postgres/pool/server-check.js';
import type { Schema, Schemas } from '../engines/postgres/state/schemas.js';
import type { LiveRoute, Route } from '../routing/route.js';
import { countPinned } from './budget.js';
import { type Supplied, Supply, type SupplySurroundings } from './opener.js';
import { PinShare, type PinSurroundings } from './pin-share.js';
import { IdleSeats, ownSeat, type PoolClient, type PoolSeat, type Waiter } from './slots.js';

const CLOSE_IDLE_AFTER_MS = 60_000;
/** After this wait, backends that are kept only in case `currval` follows are asked back. */
const YIELD_AFTER_MS = 700;
/** After this long with every backend waiting for its client, one more is opened for a Parse. */
const DEADLOCK_AFTER_MS = 100;
/** How many backends may be replaced for their marks: at once, and then each second. */
const REPLACEMENTS = { burst: 30, perSecond: 5 };

export interface PoolSurroundings extends SupplySurroundings, PinSurroundings {
  capacity: Capacity;
  schemas: Schemas;
  onWaitOver(ms: number): void;
}

/** Matches the clients of one database and role with its backends. It outlasts a move of the database. */
export class Pool implements Supplied {
  readonly clients = new Set<PoolClient>();
  readonly idle = new IdleSeats();
  readonly supply: Supply;
  readonly pinShare: PinShare;
  greetings = new Greetings();
  route: Route;
  schema: Schema;
  readonly #waiting: Waiter[] = [];
  readonly #convoys = new Convoys(this.#waiting);
  /** When the last complete `ServerCheck` began, and the defaults that the last of any kind found. */
  #checkedAt = Number.NEGATIVE_INFINITY;
  #defaults = '';
  #checks = 0;
  /** The time up to which the allowance of replacements is spent. */
  #replacedUntil = Number.NEGATIVE_INFINITY;
  /** The pool is one larger, for a client that only prepares. */
  #lending = false;
  #serveScheduled = false;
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
    this.pinShare = new PinShare(this.supply.seats, around);
  }

  get waiters(): number {
    return this.#waiting.length;
  }

  get unserved(): number {
    return this.#checks > 0 && this.idle.count > 0 ? 0 : this.waiters - this.#checks;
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

  /** Whether a read is likely to find others to share a backend with. */
  gathers(now: number): boolean {
    const busy = this.waiters > 0 || this.supply.seats.size > this.idle.count;
    return busy && !this.direct && now > this.#convoys.barredUntil;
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

  /** Checks the server for a client that is logging in, if a backend is free, so that its greeting is up to date too. */
  checkFor(client: PoolClient): Promise<void> | undefined {
    const seat = this.idle.newest;
    return seat && this.#isNew(client) ? this.#check(seat, 'arrival') : undefined;
  }

  /** Gives a seat at once, or else later through `onGranted`. */
  acquire(client: PoolClient): PoolSeat | undefined {
    const atOnce = !client.ride && !this.#isNew(client) && (this.waiters === 0 || ownSeat(client));
    const seat = atOnce ? this.#pick(client, this.waiters + 1) : undefined;
    if (seat) return seat;
    this.#waiting.push({ client, since: performance.now() });
    if (this.idle.count === 0) this.supply.adjust();
    else this.#serveSoon();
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
      if (this.schema.takeCheck(now)) void this.#check(seat, 'load');
      else this.idle.add(seat, now);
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
    if (this.direct) this.#admit(seat);
    else void this.#check(seat, 'opened');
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
    if (this.waiters > 0 || this.#lending) this.#lend(this.#isDeadlocked(now));
    if (now - (this.idle.oldest?.idleSince ?? now) > CLOSE_IDLE_AFTER_MS) this.idle.close(1);
    if (supply.seats.size > this.idle.count) for (const { backend } of supply.seats) backend.user?.onTick(now);
    if (this.clients.size > 0 || supply.size > 0) return true;
    supply.permits.close();
    return false;
  }

  get #limit(): number {
    const { max_connections, pool_size } = this.route.settings;
    return this.direct ? max_connections : pool_size + Number(this.#lending);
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

  /** Once all the input at hand has been read, so that reads can go together. */
  #serveSoon(): void {
    if (this.#serveScheduled) return;
    this.#serveScheduled = true;
    setImmediate(() => {
      this.#serveScheduled = false;
      this.#serve();
    });
  }

  #serve(): void {
    const waiting = this.#waiting;
    for (let index = 0; index < waiting.length && this.idle.count > 0; ) {
      const { client, since } = waiting[index] as Waiter;
      const isNew = this.#isNew(client);
      if (isNew && this.#checks === 0) void this.#check(this.idle.newest as PoolSeat, 'arrival');
      const passed = isNew || (this.#lending && !client.onlyPrepares);
      const seat = passed ? undefined : this.#pick(client, this.waiters);
      if (!seat) index++;
      else if (rideOf(client, this.schema)) this.#sendConvoy(seat, index);
      else {
        waiting.splice(index, 1);
        this.around.onWaitOver(performance.now() - since);
        client.onGranted(seat);
        this.#lend(false);
      }
    }
    this.supply.adjust();
  }

  #isNew({ arrivedAt }: PoolClient): boolean {
    return arrivedAt !== undefined && arrivedAt > this.#checkedAt && !this.direct;
  }

  /** A backend on which another client may still want `currval` is taken only when no other is to be had. */
  #pick(client: PoolClient, wanted: number): PoolSeat | undefined {
    const { idle, supply } = this;
    if (idle.count === 0) return undefined;
    let seat = idle.bestFor(client);
    if (!seat && (wanted <= supply.opening + this.#checks || supply.openSpare())) return undefined;
    seat ??= idle.oldest as PoolSeat;
    if (this.#isStale(seat, client)) {
      seat.backend.close();
      return this.#pick(client, wanted);
    }
    if (client.minds?.(seat.backend)) seat = this.#insteadOf(seat, client);
    if (!seat) return undefined;
    idle.remove(seat);
    seat.lastClient = client;
    client.lastSeat = seat;
    return seat;
  }

  /** Whether it dates from before a change that only a new backend reflects. */
  #isStale({ backend, defaults, lastClient }: PoolSeat, client: PoolClient): boolean {
    if (lastClient === client || this.direct) return false;
    const { generation } = this.schema;
    return defaults !== this.#defaults || (backend.residue.compiledUnder ?? generation) !== generation;
  }

  /** Another idle seat, or none while a new backend is on its way. Past the allowance for those, `marked` must do. */
  #insteadOf(marked: PoolSeat, client: PoolClient): PoolSeat | undefined {
    const { idle, supply } = this;
    const other = idle.find((seat) => !this.#isStale(seat, client) && !client.minds?.(seat.backend));
    if (other || supply.opening + this.#checks > 0) return other;
    const now = performance.now();
    const stepMs = 1_000 / REPLACEMENTS.perSecond;
    if (this.#replacedUntil > now) return marked;
    this.#replacedUntil = Math.max(this.#replacedUntil, now - REPLACEMENTS.burst * stepMs) + stepMs;
    if (supply.openSpare()) return undefined;
    marked.backend.close();
    return undefined;
  }

  async #check(seat: PoolSeat, occasion: 'opened' | 'arrival' | 'load'): Promise<void> {
    const { schema } = this;
    const { generation } = schema;
    const { backend } = seat;
    const { parameters } = backend;
    const complete = occasion !== 'opened' || this.#waiting.some(({ client }) => this.#isNew(client));
    this.idle.remove(seat);
    this.#checks++;
    const check = new ServerCheck(seat);
    const defaults = await check.run(complete ? schema : undefined);
    this.#checks--;
    backend.user = undefined;
    // What its last client set may be in the way. If even a new backend cannot say, clients must not wait for ever.
    if (defaults === undefined && occasion !== 'opened') backend.close();
    if (!backend.ending) {
      if (backend.parameters !== parameters || (defaults ?? this.#defaults) !== this.#defaults)
        this.greetings = new Greetings();
      this.#defaults = defaults ?? this.#defaults;
      seat.defaults ??= this.#defaults;
      if (complete) this.#checkedAt = Math.max(this.#checkedAt, check.startedAt);
      if (occasion === 'load' && generation === schema.generation) schema.vouch(check.startedAt);
    }
    this.#admit(seat);
  }

  #admit(seat: PoolSeat): void {
    // Without clients the pool does not follow its route, and would miss a hold.
    if (!this.serves(seat) || this.clients.size === 0) seat.backend.close();
    if (!seat.backend.ending) this.idle.add(seat, performance.now());
    this.#serve();
  }

  #sendConvoy(seat: PoolSeat, first: number): void {
    const { backend } = seat;
    const suits = (client: PoolClient): boolean =>
      !this.#isNew(client) && !this.#isStale(seat, client) && !client.minds?.(backend);
    const riders = this.#convoys.board(first, this.schema, this.idle.count, suits);
    const now = performance.now();
    for (const { since } of riders) this.around.onWaitOver(now - since);
    this.#convoys.send(riders, backend, this.schema, () => {
      if (backend.ending) this.#serve();
      else this.release(seat, backend.heardAt);
    });
  }

  /**
   * libpq's PQprepare blocks its thread, which may be the one that has to go on with all the open transactions. The
   * backends then wait for their clients, and their clients for a Parse.
   */
  #isDeadlocked(now: number): boolean {
    if (this.direct || !this.#waiting.some(({ client }) => client.onlyPrepares)) return false;
    if (this.#lending) return true;
    const { seats } = this.supply;
    return seats.size >= this.#limit && [...seats].every(({ backend }) => now - backend.heardAt > DEADLOCK_AFTER_MS);
  }

  #lend(lending: boolean): void {
    if (lending === this.#lending) return;
    this.#lending = lending;
    this.supply.permits.limit = this.#limit;
    this.#rebalance();
  }

  #limitWaits(now: number): void {
    const { waitLimitMs } = this.around;
    if (now - this.waitingSince > Math.min(YIELD_AFTER_MS, waitLimitMs / 3)) {
      const { seats } = this.supply.claimingFrom ?? this.supply;
      for (const { backend } of [...seats])
        if (this.waiters > 0 && backend.user?.yieldIfPossible() && this.supply.claimingFrom) break;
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
