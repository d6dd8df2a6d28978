import { sum } from '../capacity/divide.js';
import { type Permits, reserveOf, type Shares } from '../capacity/shares.js';
import type { RouteServer } from '../routing/route.js';
import type { PooledBackend } from './backend.js';

/** A login costs the server as much as a hundred queries, so backends change hands no faster than these allow. */
const TURN_MS = 100;
const SETTLED_MS = 10;
const UNUSED_MS = 1_000;
const PATIENCE_MS = 20;
const STUCK_MS = 250;
/** When no backend has come free for this long, one is taken from its client. */
const STALL_MS = 750;
/** A tenant's only backend is left to a running statement for this long. */
const SOLE_STATEMENT_MS = 5_000;
const REVISIT_MS = 10;
const HEALTH_CHECK_EVERY_MS = 2_000;
/** A backend that owes an answer and has been silent for this long is a reason for `checkHealth`. */
export const SUSPECT_SILENCE_MS = 3_000;
const RETIRE_AFTER_MS = 60_000;

/** One backend's place in its pool, and in its server's budget. */
export interface PoolSlot<Kind extends PooledBackend = PooledBackend> {
  readonly backend: Kind;
  readonly budget: ServerBudget;
  readonly tenant: string;
  readonly databaseId: string;
  readonly openedAt: number;
  /** Undefined while a client has the backend. */
  idleSince: number | undefined;
  lastClient: object | undefined;
  /** Who gets the permit when the backend has closed. */
  onVacated?: () => void;
}

export function countPinned(slots: Iterable<PoolSlot>): number {
  return sum(slots, ({ backend }) => (backend.user?.pinned ? 1 : 0));
}

/** Those that count towards the share that pins have. */
export function countPins(slots: Iterable<PoolSlot>, tenant?: string): number {
  let count = 0;
  for (const slot of slots) {
    const { user } = slot.backend;
    if ((user?.holdsPin ?? user?.pinned) && (tenant ?? slot.tenant) === slot.tenant) count++;
  }
  return count;
}

/** A pool that wants one more backend. */
export interface Claimant {
  readonly tenant: string;
  /** Its backends, open or opening. */
  readonly size: number;
  /** When its longest-waiting client began to wait. */
  readonly waitingSince: number;
  /** It has the permit, and may open its backend once `vacated` resolves. */
  onPermit(budget: ServerBudget, vacated?: Promise<void>): void;
}

/**
 * This process's backends on one server, across all databases. The tenant that holds the fewest is served first, equals
 * in turn; idle backends of others are closed to make room; and a tenth is kept for tenants that have none.
 */
export class ServerBudget {
  readonly slots = new Set<PoolSlot>();
  readonly #permits: Permits;
  readonly #heldBy = new Map<string, number>();
  readonly #claimants = new Set<Claimant>();
  #neediest: Claimant | undefined;
  #taken = 0;
  #serving = false;
  #timer: NodeJS.Timeout | undefined;
  #nextHealthCheck = 0;
  #usedAt = performance.now();
  /** When a tenant that had no backend last got one without a client being ended for it. */
  #movedAt = 0;

  constructor(
    server: RouteServer,
    shares: Shares,
    demand: () => number,
    private readonly workers: number,
  ) {
    this.#permits = shares.forServer(server, {
      demand,
      pinned: () => countPinned(this.slots),
      idle: () => this.#idleSlots().length,
      starving: () => this.#starving(performance.now()),
      onShareChange: () => {
        this.#shed();
        this.#serve();
      },
      backendPids: () => [...this.slots].map(({ backend }) => backend.pid),
    });
  }

  /** Whether nothing has been held or wanted here for a good while. */
  retired(now: number): boolean {
    if (this.#taken > 0 || this.#claimants.size > 0) this.#usedAt = now;
    return now - this.#usedAt > RETIRE_AFTER_MS;
  }

  get contested(): boolean {
    return this.#claimants.size > 0 || this.#permits.excess > 0;
  }

  set limit(limit: number) {
    this.#permits.limit = limit;
  }

  /** Pins may have half the budget, of which the last fifth is for tenants that have none. */
  admitsPin(tenant: string): boolean {
    const share = this.#permits.limit / 2 / this.workers;
    const pins = countPins(this.slots);
    return pins === 0 || pins + 1 <= (countPins(this.slots, tenant) === 0 ? share : (share * 4) / 5);
  }

  /** Takes a permit if one is to spare, with no waiting and at nobody's cost. */
  takeSpare(claimant: Claimant): boolean {
    if (this.#claimants.size > 0 || !this.#permits.takeBeyondFirst()) return false;
    this.#taken++;
    this.#count(claimant.tenant, 1);
    return true;
  }

  claim(claimant: Claimant): void {
    this.#claimants.add(claimant);
    if (claimant.size === 0 || this.#free > this.#reserve) this.#serve();
    else this.#revisit();
  }

  withdraw(claimant: Claimant): void {
    this.#claimants.delete(claimant);
    if (this.#neediest === claimant) this.#neediest = undefined;
  }

  /** For a permit whose backend failed to open. */
  giveBack(tenant: string): void {
    this.#count(tenant, -1);
    this.#returnPermit();
  }

  /** For a backend that has begun to close. Its permit returns when the server has let go of it. */
  vacate(slot: PoolSlot): void {
    this.#count(slot.tenant, -1);
    void slot.backend.closed.then(() => {
      this.slots.delete(slot);
      if (slot.onVacated) slot.onVacated();
      else this.#returnPermit();
    });
  }

  /** Closes a backend that has just fallen idle, if another process or tenant has the better right to its place. */
  reclaim(slot: PoolSlot, now: number): boolean {
    const claimant = this.#neediest;
    if (this.#permits.excess > 0 && this.#permits.excess > this.#closing()) slot.backend.close();
    else if (claimant && this.#outranks(claimant, this.#standing(claimant), slot, now)) {
      this.#evict(slot, claimant);
      this.#serve();
    } else return false;
    return true;
  }

  /** Ends the silent backends of a server that no longer reacts at all, as when it is frozen or cut off. */
  async checkHealth(silent: PooledBackend, now: number): Promise<void> {
    if (now < this.#nextHealthCheck) return;
    this.#nextHealthCheck = Number.POSITIVE_INFINITY;
    const answers = await silent.serverAnswers();
    this.#nextHealthCheck = performance.now() + HEALTH_CHECK_EVERY_MS;
    if (answers) return;
    for (const { backend } of [...this.slots]) if (backend.heardAt < now) backend.abort({ silent: true });
  }

  close(): void {
    clearTimeout(this.#timer);
    this.#permits.close();
  }

  get #free(): number {
    return this.#permits.limit - this.#taken;
  }

  get #reserve(): number {
    return reserveOf(this.#permits.limit, this.#permits.limit);
  }

  #serve(): void {
    if (this.#serving) return;
    this.#serving = true;
    const now = performance.now();
    for (let served = true; served; ) {
      const queue = [...this.#claimants].sort((a, b) => this.#standing(a) - this.#standing(b));
      this.#neediest = queue[0];
      const idle = queue.length > 0 ? this.#idleSlots() : [];
      served = queue.some((claimant) => this.#grant(claimant, idle, now));
    }
    if (this.#neediest) this.#preempt(this.#neediest, now);
    this.#serving = false;
    if (this.#claimants.size > 0) this.#revisit();
  }

  #grant(claimant: Claimant, idle: PoolSlot[], now: number): boolean {
    const standing = this.#isStuck(claimant, now) ? 0 : this.#standing(claimant);
    if (standing === 0 ? this.#permits.take() : this.#permits.takeBeyondFirst()) {
      this.#taken++;
      this.#award(claimant);
      return true;
    }
    const idleFor = (slot: PoolSlot): number => now - (slot.idleSince ?? now);
    const firstUsed = idle.findIndex((slot) => idleFor(slot) < UNUSED_MS);
    const unused = firstUsed < 0 ? idle.length : firstUsed;
    // Room that another process holds comes by itself in a moment.
    if (this.#free > this.#reserve && now - claimant.waitingSince < PATIENCE_MS) return false;
    const victim =
      unused > 0 && (standing === 0 || this.#free + unused > this.#reserve)
        ? idle[0]
        : idle.find(
            (slot) => (standing === 0 && idleFor(slot) > SETTLED_MS) || this.#outranks(claimant, standing, slot, now),
          );
    if (victim) this.#evict(victim, claimant);
    return victim !== undefined;
  }

  /** The last resort, when the reserve too is held by clients that do not let go. */
  #preempt(claimant: Claimant, now: number): void {
    const stalledFor = now - Math.max(claimant.waitingSince, this.#movedAt);
    // Another process that holds the rest of the budget gets time to lend some.
    const patience = this.#free > 0 ? 2 * STALL_MS : STALL_MS;
    if (this.#standing(claimant) > 0 || stalledFor < patience || this.#reserve === 0) return;
    const candidates = [...this.slots].flatMap((slot) => {
      const { user, activity, busySince } = slot.backend;
      const held = this.#heldBy.get(slot.tenant) ?? 0;
      if (user?.since === undefined || now - user.since < STALL_MS) return [];
      if (held <= (this.#heldBy.get(claimant.tenant) ?? 0)) return [];
      if (activity === 'running' && held === 1 && now - busySince < SOLE_STATEMENT_MS) return [];
      // First the tenants that keep others, then the client that loses least, then the newest.
      const loss = activity === 'idle' ? (user.holdsPin ? 2 : 0) : activity === 'running' ? 3 : 1;
      return { slot, rank: [held > 1 ? 0 : 1, loss, -held, -user.since] };
    });
    const order = (a: number[], b: number[]): number => a.reduce((found, x, at) => found || x - (b[at] as number), 0);
    const victim = candidates.sort((a, b) => order(a.rank, b.rank))[0]?.slot;
    if (!victim) return;
    const movedAt = this.#movedAt;
    this.#evict(victim, claimant);
    this.#movedAt = movedAt;
  }

  /** Whether the claimant should have `slot` even though its tenant is using it. */
  #outranks(claimant: Claimant, standing: number, slot: PoolSlot, now: number): boolean {
    const theirs = this.#heldBy.get(slot.tenant) ?? 0;
    if (standing === 0) return theirs > 1 || now - slot.openedAt > TURN_MS;
    return theirs > standing + 1 && now - claimant.waitingSince > PATIENCE_MS;
  }

  #standing(claimant: Claimant): number {
    return claimant.size === 0 ? 0 : (this.#heldBy.get(claimant.tenant) ?? 0);
  }

  /**
   * None of the tenant's backends is at work, so none will come free: they are pinned, or wait for their clients. It
   * then counts as having none, as long as such backends leave half the reserve to the others.
   */
  #isStuck({ tenant, waitingSince }: Claimant, now: number): boolean {
    if (now - waitingSince < STUCK_MS) return false;
    const waiting = [...this.slots].filter(
      ({ backend }) => backend.user && backend.activity !== 'running' && now - backend.heardAt > STUCK_MS,
    );
    const { share, limit } = this.#permits;
    if (waiting.length + Math.ceil(reserveOf(share, limit) / 2) >= share) return false;
    return waiting.filter((slot) => slot.tenant === tenant).length >= (this.#heldBy.get(tenant) ?? 0);
  }

  #starving(now: number): boolean {
    return [...this.#claimants].some((one) => this.#standing(one) === 0 && now - one.waitingSince > STUCK_MS);
  }

  #evict(slot: PoolSlot, claimant: Claimant): void {
    const vacated = new Promise<void>((resolve) => {
      slot.onVacated = resolve;
    });
    this.withdraw(claimant);
    slot.backend.user?.evict?.();
    slot.backend.close();
    this.#award(claimant, vacated);
  }

  #award(claimant: Claimant, vacated?: Promise<void>): void {
    if (this.#standing(claimant) === 0) this.#movedAt = performance.now();
    this.withdraw(claimant);
    this.#count(claimant.tenant, 1);
    claimant.onPermit(this, vacated);
  }

  #shed(): void {
    const surplus = this.#permits.excess - this.#closing();
    if (surplus > 0) for (const { backend } of this.#idleSlots().slice(0, surplus)) backend.close();
  }

  #closing(): number {
    return [...this.slots].filter(({ backend, onVacated }) => backend.ending && !onVacated).length;
  }

  /** The longest unused first. */
  #idleSlots(): PoolSlot[] {
    const idle = [...this.slots].filter(({ idleSince }) => idleSince !== undefined);
    return idle.sort((a, b) => (a.idleSince as number) - (b.idleSince as number));
  }

  #count(tenant: string, change: number): void {
    const held = (this.#heldBy.get(tenant) ?? 0) + change;
    if (held > 0) this.#heldBy.set(tenant, held);
    else this.#heldBy.delete(tenant);
  }

  #returnPermit(): void {
    this.#taken--;
    this.#permits.give();
    this.#serve();
  }

  #revisit(): void {
    this.#timer ??= setTimeout(() => {
      this.#timer = undefined;
      this.#serve();
    }, REVISIT_MS);
  }
}
