import { Pool, type PoolSetup } from '../../../pool/pool.js';
import { ownSlot, type Waiter } from '../../../pool/slots.js';
import type { PhysicalDatabase, Route } from '../../../routing/route.js';
import { Backend } from '../backend/backend.js';
import { logIn, serverLogin } from '../backend/server-login.js';
import type { Schema, Schemas } from '../state/schemas.js';
import type { PostgresClient, Slot } from './client.js';
import { Convoys, rideOf } from './convoys.js';
import { Greetings } from './greetings.js';
import { ServerCheck } from './server-check.js';

/** After this wait, backends that are kept only in case `currval` follows are asked back. */
const YIELD_AFTER_MS = 700;
/** After this long with every backend waiting for its client, one more is opened for a Parse. */
const DEADLOCK_AFTER_MS = 100;
/** How many backends may be replaced for their marks: at once, and then each second. */
const REPLACEMENTS = { burst: 30, perSecond: 5 };

/** Backends change hands after each transaction, so this pool gives no client one whose past it could notice. */
export class PostgresPool extends Pool<Backend, PostgresClient> {
  greetings = new Greetings();
  schema: Schema;
  readonly #convoys = new Convoys(this.waiting);
  /** When the last complete `ServerCheck` began, and the defaults that the last of any kind found. */
  #checkedAt = Number.NEGATIVE_INFINITY;
  #defaults = '';
  #checks = 0;
  /** The time up to which the allowance of replacements is spent. */
  #replacedUntil = Number.NEGATIVE_INFINITY;
  /** The pool is one larger, for a client that only prepares. */
  #lending = false;

  constructor(
    setup: PoolSetup,
    private readonly schemas: Schemas,
  ) {
    super(
      setup,
      `Connect to the direct port (${setup.runtime.config.directPort}) for state that outlasts a transaction`,
    );
    this.schema = schemas.of(this.route);
  }

  /** Whether a read is likely to find others to share a backend with. */
  gathers(now: number): boolean {
    const busy = this.waiters > 0 || this.slots.size > this.idle.count;
    return busy && !this.direct && now > this.#convoys.barredUntil;
  }

  /** Checks the server for a client that is logging in, if a backend is free, so that its greeting is up to date too. */
  checkFor(client: PostgresClient): Promise<void> | undefined {
    const slot = this.idle.newest;
    return slot && this.#isNew(client) ? this.#check(slot, 'arrival') : undefined;
  }

  override acquire(client: PostgresClient): Slot | undefined {
    return client.ride || this.#isNew(client) ? this.enqueue(client) : super.acquire(client);
  }

  override tick(now: number): boolean {
    if (now - this.waitingSince > Math.min(YIELD_AFTER_MS, this.setup.runtime.config.waitLimitMs / 3)) {
      for (const { backend } of [...(this.claimingFrom ?? this).slots] as Slot[]) {
        if (this.waiters > 0 && backend.user?.yieldIfPossible() && this.claimingFrom) break;
      }
    }
    if (this.waiters > 0 || this.#lending) this.#lend(this.#isDeadlocked(now));
    return super.tick(now);
  }

  protected async connect(database: PhysicalDatabase, onEnding: () => void): Promise<Backend> {
    const login = serverLogin(database, this.role);
    return new Backend(login, await logIn(login), onEnding);
  }

  protected override get unserved(): number {
    return this.#checks > 0 && this.idle.count > 0 ? 0 : this.waiters - this.#checks;
  }

  protected override pick(client: PostgresClient, wanted: number): Slot | undefined {
    const { idle } = this;
    if (idle.count === 0) return undefined;
    const isNew = this.#isNew(client);
    if (isNew && this.#checks === 0) void this.#check(idle.newest as Slot, 'arrival');
    if (isNew || (this.#lending && !client.onlyPrepares)) return undefined;
    const slot =
      ownSlot(client) ??
      idle.find(({ backend }) => !backend.claimed && backend.settingsKey === client.settingsKey) ??
      super.pick(client, wanted - this.#checks);
    if (!slot) return undefined;
    if (!this.#isStale(slot, client)) return client.minds?.(slot.backend) ? this.#insteadOf(slot, client) : slot;
    slot.backend.close();
    return this.pick(client, wanted);
  }

  protected override grant(slot: Slot, index: number): void {
    if (rideOf((this.waiting[index] as Waiter<PostgresClient>).client, this.schema)) this.#sendConvoy(slot, index);
    else {
      super.grant(slot, index);
      this.#lend(false);
    }
  }

  protected override rest(slot: Slot, now: number): void {
    if (this.schema.takeCheck(now)) void this.#check(slot, 'load');
    else this.idle.add(slot, now);
  }

  protected override onOpened(slot: Slot): void {
    if (this.direct) this.offer(slot);
    else void this.#check(slot, 'opened');
  }

  protected override onRouteChange(previous: Route): void {
    this.schema = this.schemas.of(this.route);
    if (this.route.database.id !== previous.database.id) this.greetings = new Greetings();
  }

  #isNew({ arrivedAt }: PostgresClient): boolean {
    return arrivedAt !== undefined && arrivedAt > this.#checkedAt && !this.direct;
  }

  /** Whether it dates from before a change that only a new backend reflects. */
  #isStale({ backend, lastClient }: Slot, client: PostgresClient): boolean {
    if (lastClient === client || this.direct) return false;
    const { generation } = this.schema;
    return backend.defaults !== this.#defaults || (backend.residue.compiledUnder ?? generation) !== generation;
  }

  /** Another idle slot, or none while a new backend is on its way. Past the allowance for those, `marked` must do. */
  #insteadOf(marked: Slot, client: PostgresClient): Slot | undefined {
    const other = this.idle.find((slot) => !this.#isStale(slot, client) && !client.minds?.(slot.backend));
    if (other || this.opening + this.#checks > 0) return other;
    const now = performance.now();
    const stepMs = 1_000 / REPLACEMENTS.perSecond;
    if (this.#replacedUntil > now) return marked;
    this.#replacedUntil = Math.max(this.#replacedUntil, now - REPLACEMENTS.burst * stepMs) + stepMs;
    if (!this.openSpare()) marked.backend.close();
    return undefined;
  }

  async #check(slot: Slot, occasion: 'opened' | 'arrival' | 'load'): Promise<void> {
    const { schema } = this;
    const { generation } = schema;
    const { backend } = slot;
    const { parameters } = backend;
    const complete = occasion !== 'opened' || this.waiting.some(({ client }) => this.#isNew(client));
    this.idle.remove(slot);
    this.#checks++;
    const check = new ServerCheck(slot);
    const defaults = await check.run(complete ? schema : undefined);
    this.#checks--;
    backend.user = undefined;
    // What its last client set may be in the way. If even a new backend cannot say, clients must not wait for ever.
    if (defaults === undefined && occasion !== 'opened') backend.close();
    if (!backend.ending) {
      if (backend.parameters !== parameters || (defaults ?? this.#defaults) !== this.#defaults)
        this.greetings = new Greetings();
      this.#defaults = defaults ?? this.#defaults;
      backend.defaults ??= this.#defaults;
      if (complete) this.#checkedAt = Math.max(this.#checkedAt, check.startedAt);
      if (occasion === 'load' && generation === schema.generation) schema.vouch(check.startedAt);
    }
    this.offer(slot);
  }

  #sendConvoy(slot: Slot, first: number): void {
    const { backend } = slot;
    const suits = (client: PostgresClient): boolean =>
      !this.#isNew(client) && !this.#isStale(slot, client) && !client.minds?.(backend);
    const riders = this.#convoys.board(first, this.schema, this.idle.count, suits);
    const now = performance.now();
    for (const { since } of riders) this.setup.onWaitOver(now - since);
    this.#convoys.send(riders, backend, this.schema, () => {
      if (backend.ending) this.serve();
      else this.release(slot, backend.heardAt);
    });
  }

  /**
   * libpq's PQprepare blocks its thread, which may be the one that has to go on with all the open transactions. The
   * backends then wait for their clients, and their clients for a Parse.
   */
  #isDeadlocked(now: number): boolean {
    if (this.direct || !this.waiting.some(({ client }) => client.onlyPrepares)) return false;
    if (this.#lending) return true;
    const { slots } = this;
    return slots.size >= this.limit && [...slots].every(({ backend }) => now - backend.heardAt > DEADLOCK_AFTER_MS);
  }

  #lend(lending: boolean): void {
    if (lending === this.#lending) return;
    this.#lending = lending;
    this.enlarge(Number(lending));
  }
}
