import { LRUCache } from 'lru-cache';
import { RateLimiterMemory } from 'rate-limiter-flexible';
import { rateLimited } from '../../shared/errors.js';
import { nodeState, type Services } from '../services.js';
import { networkOf } from './client-address.js';

const VIOLATIONS_FOR_BAN = 5;
const VIOLATIONS_COUNT_MS = 60_000;
const BAN_MS = 300_000;

/** Requests a second per address, and a ban for those who keep at it. */
export class AddressLimiter {
  readonly #requests: RateLimiterMemory;
  /** When each recent second went over the limit. */
  readonly #violations = new LRUCache<string, number[]>({ max: 50_000 });

  constructor(private readonly perSecond: number) {
    this.#requests = new RateLimiterMemory({ points: perSecond, duration: 1 });
  }

  /** Counts a request. Resolves to how long its sender must wait, or 0 if it may pass. */
  async count(address: string): Promise<number> {
    const { consumedPoints } = await this.#requests.penalty(address);
    if (consumedPoints <= this.perSecond) return 0;
    let violations = this.#violations.get(address) ?? [];
    if (consumedPoints === this.perSecond + 1) {
      violations = [...violations.filter((time) => Date.now() - time < VIOLATIONS_COUNT_MS), Date.now()];
      this.#violations.set(address, violations);
      if (violations.length === VIOLATIONS_FOR_BAN) await this.#requests.block(address, BAN_MS / 1000);
    }
    return violations.length < VIOLATIONS_FOR_BAN ? 1000 : BAN_MS;
  }
}

const limiterOf = nodeState(({ config }) => new AddressLimiter(config.ipRateLimit));

export async function limitAddress(services: Services, address: string): Promise<void> {
  const limit = services.config.ipRateLimit;
  const waitMs = limit && (await limiterOf(services).count(networkOf(address)));
  if (!waitMs) return;
  const cause = waitMs === BAN_MS ? 'is banned for sending again and again' : 'has sent';
  throw rateLimited(`This address ${cause} more than ${limit} requests a second`, waitMs);
}
