import { primaryOf } from '../../../../shared/catalog/primaries.js';
import { Pool, type PoolSetup } from '../../../pool/pool.js';
import { ownSlot, type Waiter } from '../../../pool/slots.js';
import type { PhysicalDatabase, Route } from '../../../routing/route.js';
import { Backend } from '../backend/backend.js';
import { logIn, serverLogin } from '../backend/server-login.js';
import type { Schema, Schemas } from '../state/schemas.js';
import type { PostgresClient, Slot } from './client.js';
import { LoginParameters } from './login-parameters.js';
import { ReadBatch } from './read-batch.js';
import { ServerCheck } from './server-check.js';

/** After this wait, backends that are kept only in case `currval` follows are asked back. */
const YIELD_AFTER_MS = 700;
/** After this long with every backend waiting for its client, one more is opened for a Parse. */
const DEADLOCK_AFTER_MS = 100;
/** How many backends may be replaced for others' custom settings: at once, and then each second. */
const REPLACEMENTS = { burst: 30, perSecond: 5 };
const MAX_BATCH = 16;
/** Reads that take longer than this may be waiting for a disk, and are better spread over the backends. */
const SLOW_READ_MS = 1;
const NO_BATCHES_MS = 5_000;

/** Backends change hands after each transaction, so this pool gives no client one whose past it could notice. */
export class PostgresPool extends Pool<Backend, PostgresClient> {
  loginParameters = new LoginParameters();
  schema: Schema;
  /** A batch was too slow or too large. */
  #noBatchesUntil = 0;
  #readsAreSlow = false;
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

  /** The untrusted ones that the operator allows. */
  get extensions(): string[] {
    return this.setup.runtime.config.extensions;
  }

  /** Whether a read is likely to find others to share a backend with. */
  gathers(now: number): boolean {
    const busy = this.waiters > 0 || this.slots.size > this.idle.count;
    return busy && !this.direct && now > this.#noBatchesUntil;
  }

  /** Checks the server for a client that is logging in, if a backend is free, so that it is told the present parameters too. */
  checkFor(client: PostgresClient): Promise<void> | undefined {
    const slot = this.idle.newest;
    return slot && this.#isNew(client) ? this.#check(slot, 'arrival') : undefined;
  }

  override acquire(client: PostgresClient): Slot | undefined {
    return client.read || this.#isNew(client) ? this.enqueue(client) : super.acquire(client);
  }

  override tick(now: number): boolean {
    if (now - this.waitingSince > Math.min(YIELD_AFTER_MS, this.setup.runtime.config.waitLimitMs / 3)) {
      for (const { backend } of [...(this.claimingFrom ?? this).slots] as Slot[]) {
        if (this.waiters > 0 && backend.user?.yieldIfPossible?.() && this.claimingFrom) break;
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
    if (!this.#isStale(slot, client)) return client.wouldNotice?.(slot.backend) ? this.#insteadOf(slot, client) : slot;
    slot.backend.close();
    return this.pick(client, wanted);
  }

  protected override grant(slot: Slot, index: number): void {
    if (this.#hasRead((this.waiting[index] as Waiter<PostgresClient>).client)) this.#sendBatch(slot, index);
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
    // This is how a worker hears of a promotion.
    primaryOf(this.route.database.server.address);
    if (this.route.database.id !== previous.database.id) this.loginParameters = new LoginParameters();
  }

  #isNew({ arrivedAt }: PostgresClient): boolean {
    return arrivedAt !== undefined && arrivedAt > this.#checkedAt && !this.direct;
  }

  /** Whether it dates from before a change that only a new backend reflects. */
  #isStale({ backend, lastClient }: Slot, client: PostgresClient): boolean {
    if (lastClient === client || this.direct) return false;
    const { generation } = this.schema;
    return backend.defaults !== this.#defaults || (backend.history.compiledUnder ?? generation) !== generation;
  }

  /** Another idle slot, or none while a new backend is on its way. Past the allowance for those, `used` must do. */
  #insteadOf(used: Slot, client: PostgresClient): Slot | undefined {
    const other = this.idle.find((slot) => !this.#isStale(slot, client) && !client.wouldNotice?.(slot.backend));
    if (other || this.opening + this.#checks > 0) return other;
    const now = performance.now();
    const stepMs = 1_000 / REPLACEMENTS.perSecond;
    if (this.#replacedUntil > now) return used;
    this.#replacedUntil = Math.max(this.#replacedUntil, now - REPLACEMENTS.burst * stepMs) + stepMs;
    if (!this.openSpare()) used.backend.close();
    return undefined;
  }

  async #check(slot: Slot, occasion: 'opened' | 'arrival' | 'load'): Promise<void> {
    const { backend } = slot;
    const { parameters } = backend;
    const complete = occasion !== 'opened' || this.waiting.some(({ client }) => this.#isNew(client));
    this.idle.remove(slot);
    this.#checks++;
    const check = new ServerCheck(slot);
    const defaults = await check.run(complete ? this.schema : undefined, occasion === 'load');
    this.#checks--;
    backend.user = undefined;
    // What its last client set may be in the way. If even a new backend cannot say, clients must not wait for ever.
    if (defaults === undefined && occasion !== 'opened') backend.close();
    if (!backend.ending) {
      if (backend.parameters !== parameters || (defaults ?? this.#defaults) !== this.#defaults)
        this.loginParameters = new LoginParameters();
      this.#defaults = defaults ?? this.#defaults;
      backend.defaults ??= this.#defaults;
      if (complete) this.#checkedAt = Math.max(this.#checkedAt, check.startedAt);
    }
    this.offer(slot);
  }

  /** A read leaves its batch when the schema changes while its client waits. */
  #hasRead(client: PostgresClient): boolean {
    const candidate = client.read?.candidate;
    if (candidate && this.schema.autoPrepared.known(candidate.definition) !== candidate) client.read = undefined;
    return client.read !== undefined;
  }

  /** Sends the read of the waiter at `first` with the later ones that can go with it. If that fails, each runs alone. */
  #sendBatch(slot: Slot, first: number): void {
    const { waiting } = this;
    const { backend } = slot;
    const batch = [waiting[first] as Waiter<PostgresClient>];
    const room = this.#readsAreSlow ? Math.min(MAX_BATCH, waiting.length / (this.idle.count + 1)) : MAX_BATCH;
    let kept = first;
    for (const waiter of waiting.slice(first + 1)) {
      const { client } = waiter;
      const fits = batch.length < room && this.#hasRead(client) && client.settingsKey === batch[0]?.client.settingsKey;
      if (fits && !this.#isNew(client) && !this.#isStale(slot, client) && !client.wouldNotice?.(backend))
        batch.push(waiter);
      else waiting[kept++] = waiter;
    }
    waiting.length = kept;
    const now = performance.now();
    for (const { since } of batch) this.setup.onWaitOver(now - since);
    const clients = batch.map(({ client }) => client);
    const reads = clients.map(({ read }) => read);
    new ReadBatch(backend, clients, (ending, msEach) => {
      if (ending === 'done') this.#readsAreSlow = msEach > SLOW_READ_MS;
      else {
        if (ending === 'unsuited') this.#noBatchesUntil = performance.now() + NO_BATCHES_MS;
        waiting.unshift(...batch.filter(({ client }, index) => client.read === reads[index]));
        for (const { client } of waiting) client.read = undefined;
      }
      if (backend.ending) this.serve();
      else this.release(slot, backend.heardAt);
    }).start(this.schema);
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
