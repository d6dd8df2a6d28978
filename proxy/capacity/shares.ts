import type { RouteServer } from '../routing/route.js';
import type { Allotment, Claim } from './division.js';

const REPORT_EVERY_MS = 250;
/** Demand is the highest of this many samples, so that a share does not chase every lull. */
const DEMAND_SAMPLES = 3;

/** The part of a server's budget, or of a share in it, that is kept for tenants with no backend. */
export function reserveOf(share: number, limit: number): number {
  return limit < 4 ? 0 : Math.ceil(share / 10);
}

export interface PermitHolder {
  /** The backends that are at work or opening, plus those that waiting clients would open. Idle ones do not count. */
  demand(): number;
  /** Those of them that clients keep, and that a lower share would not free. */
  pinned(): number;
  /** The share grew or shrank: serve waiting clients, or close `excess` idle backends. Never called from within `Permits`. */
  onShareChange(): void;
}

export interface ServerPermitHolder extends PermitHolder {
  /** The open backends that no client has. */
  idle(): number;
  /** Whether a tenant that has no backend here has waited long for one. */
  starving(): boolean;
  /** The server's process ids of the open backends, so that another node can end them if this one freezes. */
  backendPids(): number[];
}

/** The permits of one process. Taking one is local; what is held and wanted is reported to the node's `Arbiter`. */
export class Shares {
  readonly #permits = new Map<number, Permits>();
  readonly #changed = new Set<Permits>();
  readonly #timer = setInterval(() => this.#sample(), REPORT_EVERY_MS).unref();
  #nextId = 0;

  constructor(
    private readonly report: (claims: Claim[]) => void,
    /** Whether this is the node's only process, which has each pool to itself. */
    private readonly alone: boolean,
  ) {}

  /** The server's budget, which all workers and nodes share. Ask once, and keep the answer. */
  forServer(server: RouteServer, holder: ServerPermitHolder): Permits {
    return this.#open('server', server.id, server.maxBackends, holder);
  }

  /** One pool's `pool_size`, which the workers of this node share. `key` names the pool alike in each of them. */
  forPool(key: string, size: number, holder: PermitHolder): Permits {
    if (!this.alone) return this.#open('pool', key, size, holder);
    return new Permits({ id: 0, kind: 'pool', key }, size, holder, undefined);
  }

  allot(allotment: Allotment): void {
    // The node's own process is told in the middle of a rebalance, and its pool must not run there.
    queueMicrotask(() => this.#permits.get(allotment.id)?.obey(allotment));
  }

  close(): void {
    clearInterval(this.#timer);
  }

  #open(kind: Claim['kind'], key: string, limit: number, holder: PermitHolder): Permits {
    const id = ++this.#nextId;
    const permits = new Permits({ id, kind, key }, limit, holder, () => this.#reportSoon(permits));
    this.#permits.set(id, permits);
    this.#reportSoon(permits);
    return permits;
  }

  #sample(): void {
    for (const permits of this.#permits.values()) permits.sample();
    this.#reportNews(this.#permits.values());
  }

  #reportSoon(permits: Permits): void {
    if (this.#changed.size === 0) {
      setImmediate(() => {
        const changed = [...this.#changed];
        this.#changed.clear();
        this.#reportNews(changed);
      });
    }
    this.#changed.add(permits);
  }

  #reportNews(all: Iterable<Permits>): void {
    const claims = [...all].flatMap((permits) => permits.news() ?? []);
    for (const claim of claims) if (claim.closed) this.#permits.delete(claim.id);
    if (claims.length > 0) this.report(claims);
  }
}

/** This process's share of a number of backends that other processes may draw on too. */
export class Permits {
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
    /** For all processes together. Set it when the catalog changes it. */
    public limit: number,
    private readonly holder: PermitHolder & Partial<ServerPermitHolder>,
    /** Undefined if this process has the whole limit to itself. */
    private readonly reportSoon: (() => void) | undefined,
  ) {}

  /** So many backends must close as they fall idle, even while clients wait. */
  get excess(): number {
    return Math.max(0, this.#used + this.#owedReserve - (this.reportSoon ? this.#share : this.limit));
  }

  get share(): number {
    return this.reportSoon ? Math.min(this.#share, this.limit) : this.limit;
  }

  /** Before a backend opens. After a refusal more are sought, and `onShareChange` follows. */
  take(): boolean {
    return this.#takeLeaving(0);
  }

  /** As `take`, but leaves the share's reserve. */
  takeBeyondFirst(): boolean {
    return this.#takeLeaving(this.#reserveOf(this.share));
  }

  give(): void {
    if (this.#used-- > this.#share) this.reportSoon?.();
    if (this.excess === 0) this.#owedReserve = 0;
  }

  close(): void {
    this.#closed = true;
    this.reportSoon?.();
  }

  obey({ share, version }: Allotment): void {
    if (this.#closed) return;
    this.#share = share;
    this.#owedReserve = this.#used + this.#reserveOf(share) > share ? this.#reserveOf(share) : 0;
    this.#version = version;
    this.#refused = false;
    this.reportSoon?.();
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
    if (!this.#refused) this.reportSoon?.();
    this.#refused = true;
    return false;
  }

  #reserveOf(share: number): number {
    return this.name.kind === 'server' ? reserveOf(share, this.limit) : 0;
  }
}
