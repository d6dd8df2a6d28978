import { LRUCache } from 'lru-cache';

const WINDOW_MS = 60_000;
const SLOW_REFUSAL_MS = 1_000;
/** An address may fail this many times more in all than it may for one database. */
const ADDRESS_FACTOR = 30;

/**
 * Slows down the refusals of an address that keeps failing. A right password is never delayed or refused, so nobody
 * can lock out a tenant, or a neighbour behind the same NAT, by failing on purpose.
 */
export class FailedLogins {
  readonly #counts = new LRUCache<string, number>({ max: 20_000, ttl: WINDOW_MS, noUpdateTTL: true });

  constructor(private readonly limit: number) {}

  /** Counts a failure, and returns how long its refusal must wait. */
  record(address: string, user: string, database: string): number {
    if (this.limit === 0) return 0;
    const here = this.#raise(`${address}\0${user}\0${database}`);
    const anywhere = this.#raise(address);
    return here > this.limit || anywhere > this.limit * ADDRESS_FACTOR ? SLOW_REFUSAL_MS : 0;
  }

  #raise(key: string): number {
    const count = (this.#counts.get(key) ?? 0) + 1;
    this.#counts.set(key, count);
    return count;
  }
}
