import { divide, sum } from './divide.js';

const TURN_MS = 500;

/** What a process tells its node about one `Permits`. */
export interface Claim {
  /** Unique in that process. */
  id: number;
  kind: 'server' | 'pool';
  key: string;
  limit: number;
  used: number;
  demand: number;
  pinned: number;
  idle: number;
  starving: boolean;
  pids: number[];
  /** That of the last allotment it has obeyed. */
  version: number;
  closed: boolean;
}

/** The node's answer to a claim. */
export interface Allotment {
  id: number;
  share: number;
  version: number;
}

export interface Seat {
  claim: Claim;
  share: number;
  version: number;
  /** The most that it may be using. A lowered share counts only once the process has confirmed it. */
  held: number;
  allot(allotment: Allotment): void;
}

/** One limit, divided among the processes of this node. A permit is handed on only after its holder has let go. */
export class Division {
  /** For all nodes together. */
  limit = 0;
  /** When a process last had a seat here, in `performance.now()` time. */
  occupiedAt = performance.now();
  readonly #seats = new Set<Seat>();
  #share = 0;

  /** This node's part of the limit. */
  get share(): number {
    return this.#share;
  }

  set share(share: number) {
    this.#share = share;
    this.rebalance();
  }

  get held(): number {
    return Math.max(
      this.#share,
      sum(this.#seats, (seat) => seat.held),
    );
  }

  get demand(): number {
    return sum(this.#seats, (seat) => seat.claim.demand);
  }

  get pids(): number[] {
    return [...this.#seats].flatMap((seat) => seat.claim.pids);
  }

  get empty(): boolean {
    return this.#seats.size === 0;
  }

  update(seat: Seat, claim: Claim): void {
    seat.claim = claim;
    if (claim.version === seat.version) seat.held = Math.max(seat.share, claim.used);
    if (claim.closed) this.#seats.delete(seat);
    else this.#seats.add(seat);
    this.occupiedAt = performance.now();
    this.rebalance();
  }

  rebalance(): void {
    const seats = [...this.#seats];
    const kept = this.#keptBy(seats);
    const claimants = seats.map((seat) => ({
      share: Math.max(0, seat.share - kept(seat)),
      demand: Math.max(0, seat.claim.demand - kept(seat)),
    }));
    const rest = Math.max(0, this.#share - sum(seats, kept));
    const targets = divide(rest, claimants, Math.floor(performance.now() / TURN_MS));
    for (const [index, seat] of seats.entries()) {
      const free = Math.max(0, this.#share - sum(seats, ({ held }) => held));
      const share = Math.min(kept(seat) + (targets[index] ?? 0), seat.held + free);
      if (share === seat.share) continue;
      seat.share = share;
      seat.held = Math.max(seat.held, share);
      seat.allot({ id: seat.claim.id, share, version: ++seat.version });
    }
  }

  /**
   * What each process keeps before the rest is divided: its pinned backends, which serve no waiting client. But while
   * a tenant starves in one, even shares could leave the only permit that is not at work in another.
   */
  #keptBy(seats: Seat[]): (seat: Seat) => number {
    const [starving] = seats.filter(({ claim }) => claim.starving).sort((a, b) => a.claim.used - b.claim.used);
    const needed = (seat: Seat): number => seat.claim.used + (seat === starving ? 1 : -seat.claim.idle);
    return starving && sum(seats, needed) <= this.#share ? needed : ({ claim }) => claim.pinned;
  }
}
