import type { RouteServer } from '../routing/route.js';
import type { Allotment, Claim } from './division.js';
import {
  type Capacity,
  type PermitHolder,
  type Permits,
  reserveOf,
  type ServerPermitHolder,
  type ServerPermits,
} from './permits.js';

const REPORT_EVERY_MS = 250;
/** Demand is the highest of this many samples, so that a share does not chase every lull. */
const DEMAND_SAMPLES = 3;

/** The permits of one process. Taking one is local; what is held and wanted is reported to the node's `Arbiter`. */
export class Shares implements Capacity {
  readonly #permits = new Map<number, SharedPermits>();
  readonly #changed = new Set<SharedPermits>();
  readonly #timer = setInterval(() => this.#sample(), REPORT_EVERY_MS).unref();
  #nextId = 0;

  constructor(
    private readonly report: (claims: Claim[]) => void,
    /** Whether this is the node's only process, which has each pool to itself. */
    private readonly alone: boolean,
  ) {}

  forServer(server: RouteServer, holder: ServerPermitHolder): ServerPermits {
    return this.#open('server', server.id, server.maxBackends, holder);
  }

  forPool(key: string, size: number, holder: PermitHolder): Permits {
    return this.alone ? new OwnPermits(size) : this.#open('pool', key, size, holder);
  }

  allot(allotment: Allotment): void {
    // The node's own process is told in the middle of a rebalance, and its pool must not run there.
    queueMicrotask(() => this.#permits.get(allotment.id)?.obey(allotment));
  }

  close(): void {
    clearInterval(this.#timer);
  }

  #open(kind: Claim['kind'], key: string, limit: number, holder: PermitHolder): SharedPermits {
    const id = ++this.#nextId;
    const permits = new SharedPermits({ id, kind, key }, limit, holder, () => this.#reportSoon(permits));
    this.#permits.set(id, permits);
    this.#reportSoon(permits);
    return permits;
  }

  #sample(): void {
    for (const permits of this.#permits.values()) permits.sample();
    this.#reportNews(this.#permits.values());
  }

  #reportSoon(permits: SharedPermits): void {
    if (this.#changed.size === 0) {
      setImmediate(() => {
        const changed = [...this.#changed];
        this.#changed.clear();
        this.#reportNews(changed);
      });
    }
    this.#changed.add(permits);
  }

  #reportNews(all: Iterable<SharedPermits>): void {
    const claims = [...all].flatMap((permits) => permits.news() ?? []);
    for (const claim of claims) if (claim.closed) this.#permits.delete(claim.id);
    if (claims.length > 0) this.report(claims);
  }
}

class OwnPermits implements Permits {
  #used = 0;

  constructor(public limit: number) {}

  get excess(): number {
    return Math.max(0, this.#used - this.limit);
  }

  take(): boolean {
    if (this.#used >= this.limit) return false;
    this.#used++;
    return true;
  }

  give(): void {
    this.#used--;
  }

  close(): void {}
}

class SharedPermits implements ServerPermits {
  #used = 0;
  #share = 0;
  /** Part of a new share that must fall free before it can serve as the reserve. */
  #owedReserve = 0;
  #version = 0;
  #closed = false;
  /** Only the first refusal after each sample or allotment is reported at once: a full pool refuses all the time. */
  #refused = false;
  #samples: number[] = [];
  #reported = '';

  constructor(
    private readonly name: Pick<Claim, 'id' | 'kind' | 'key'>,
    public limit: number,
    private readonly holder: PermitHolder & Partial<ServerPermitHolder>,
    private readonly reportSoon: () => void,
  ) {}

  get excess(): number {
    return Math.max(0, this.#used + this.#owedReserve - this.#share);
  }

  get share(): number {
    return Math.min(this.#share, this.limit);
  }

  take(): boolean {
    return this.#takeLeaving(0);
  }

  takeBeyondFirst(): boolean {
    return this.#takeLeaving(this.#reserveOf(this.share));
  }

  give(): void {
    if (this.#used-- > this.#share) this.reportSoon();
    if (this.excess === 0) this.#owedReserve = 0;
  }

  close(): void {
    this.#closed = true;
    this.reportSoon();
  }

  obey({ share, version }: Allotment): void {
    if (this.#closed) return;
    this.#share = share;
    this.#owedReserve = this.#used + this.#reserveOf(share) > share ? this.#reserveOf(share) : 0;
    this.#version = version;
    this.#refused = false;
    this.reportSoon();
    this.holder.onShareChange();
  }

  sample(): void {
    this.#refused = false;
    this.#samples = [this.holder.demand(), ...this.#samples.slice(0, DEMAND_SAMPLES - 1)];
  }

  /** The claim as it stands, unless that is what was reported last. */
  news(): Claim | undefined {
    const demand = Math.max(this.holder.demand(), ...this.#samples);
    const claim = {
      ...this.name,
      limit: this.limit,
      used: this.#used,
      demand: demand + this.#reserveOf(demand + this.#reserveOf(demand)),
      pinned: this.holder.pinned(),
      idle: this.holder.idle?.() ?? 0,
      starving: this.holder.starving?.() ?? false,
      pids: this.holder.backendPids?.() ?? [],
      version: this.#version,
      closed: this.#closed,
    };
    const text = JSON.stringify(claim);
    if (text === this.#reported) return undefined;
    this.#reported = text;
    return claim;
  }

  #takeLeaving(reserve: number): boolean {
    if (this.#used + reserve < this.share) {
      this.#used++;
      return true;
    }
    if (!this.#refused) this.reportSoon();
    this.#refused = true;
    return false;
  }

  #reserveOf(share: number): number {
    return this.name.kind === 'server' ? reserveOf(share, this.limit) : 0;
  }
}
