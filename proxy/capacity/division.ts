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

export interface ProcessShare {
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
  /** When a process last had a share here, in `performance.now()` time. */
  occupiedAt = performance.now();
  readonly #holders = new Set<ProcessShare>();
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
      sum(this.#holders, (holder) => holder.held),
    );
  }

  get demand(): number {
    return sum(this.#holders, (holder) => holder.claim.demand);
  }

  get pids(): number[] {
    return [...this.#holders].flatMap((holder) => holder.claim.pids);
  }

  get empty(): boolean {
    return this.#holders.size === 0;
  }

  update(holder: ProcessShare, claim: Claim): void {
    holder.claim = claim;
    if (claim.version === holder.version) holder.held = Math.max(holder.share, claim.used);
    if (claim.closed) this.#holders.delete(holder);
    else this.#holders.add(holder);
    this.occupiedAt = performance.now();
    this.rebalance();
  }

  rebalance(): void {
    const holders = [...this.#holders];
    const kept = this.#keptBy(holders);
    const claimants = holders.map((holder) => ({
      share: Math.max(0, holder.share - kept(holder)),
      demand: Math.max(0, holder.claim.demand - kept(holder)),
    }));
    const rest = Math.max(0, this.#share - sum(holders, kept));
    const targets = divide(rest, claimants, Math.floor(performance.now() / TURN_MS));
    for (const [index, holder] of holders.entries()) {
      const free = Math.max(0, this.#share - sum(holders, ({ held }) => held));
      const share = Math.min(kept(holder) + (targets[index] ?? 0), holder.held + free);
      if (share === holder.share) continue;
      holder.share = share;
      holder.held = Math.max(holder.held, share);
      holder.allot({ id: holder.claim.id, share, version: ++holder.version });
    }
  }

  /**
   * What each process keeps before the rest is divided: its pinned backends, which serve no waiting client. But while
   * a tenant starves in one, even shares could leave the only permit that is not at work in another.
   */
  #keptBy(holders: ProcessShare[]): (holder: ProcessShare) => number {
    const [starving] = holders.filter(({ claim }) => claim.starving).sort((a, b) => a.claim.used - b.claim.used);
    const needed = (holder: ProcessShare): number => holder.claim.used + (holder === starving ? 1 : -holder.claim.idle);
    return starving && sum(holders, needed) <= this.#share ? needed : ({ claim }) => claim.pinned;
  }
}
