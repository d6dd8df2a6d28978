import type { Runtime } from '../../shared/runtime.js';
import { type Allotment, type Claim, Division, type ProcessShare } from './division.js';
import { type EndBackends, Ledger } from './ledger.js';

const REBALANCE_EVERY_MS = 250;

/** One process's dealings with the arbiter. */
export interface Account {
  claim(claims: Claim[]): void;
  /** The process is gone, and its backends with it. */
  close(): void;
}

/** Divides pools and this node's part of each server's budget among the node's processes. */
export class Arbiter {
  readonly #divisions = { server: new Map<string, Division>(), pool: new Map<string, Division>() };
  readonly #timer = setInterval(() => this.#rebalance(), REBALANCE_EVERY_MS).unref();
  readonly ledger: Ledger;

  constructor(
    private readonly runtime: Runtime,
    endBackends: EndBackends,
  ) {
    this.ledger = new Ledger(runtime, this.#divisions.server, endBackends);
  }

  open(allot: (allotment: Allotment) => void): Account {
    const holders = new Map<number, ProcessShare>();
    const claim = (claims: Claim[]): void => {
      for (const claim of claims) {
        const holder = holders.get(claim.id) ?? { claim, share: 0, held: 0, version: 0, allot };
        if (claim.closed) holders.delete(claim.id);
        else holders.set(claim.id, holder);
        this.#update(holder, claim);
      }
      if (claims.some(({ kind }) => kind === 'server')) this.ledger.noteChange();
    };
    return { claim, close: () => claim([...holders.values()].map((holder) => ({ ...holder.claim, closed: true }))) };
  }

  close(): Promise<void> {
    clearInterval(this.#timer);
    return this.ledger.close();
  }

  #update(holder: ProcessShare, claim: Claim): void {
    const divisions = this.#divisions[claim.kind];
    const division = divisions.get(claim.key) ?? new Division();
    divisions.set(claim.key, division);
    // Processes hear of a new limit at different moments, and one that is late must not bring the old one back.
    if (holder.claim === claim || holder.claim.limit !== claim.limit) {
      division.limit = claim.limit;
      if (claim.kind === 'pool') division.share = claim.limit;
    }
    division.update(holder, claim);
    if (claim.kind === 'pool' && division.empty) divisions.delete(claim.key);
  }

  #rebalance(): void {
    for (const division of this.#divisions.pool.values()) division.rebalance();
    for (const [id, division] of this.#divisions.server) {
      // A share outlasts its use, so that a cached login finds one even with the catalog down.
      const unusedMs = division.empty ? performance.now() - division.occupiedAt : 0;
      if (unusedMs > this.runtime.config.catalogGraceMs) this.#divisions.server.delete(id);
      else division.rebalance();
    }
  }
}
