import { LRUCache } from 'lru-cache';
import { nodeState, type Services } from '../services.js';
import { networkOf } from './client-address.js';
import { rateLimited } from './envelope.js';

const VIOLATIONS_FOR_BAN = 5;
const VIOLATIONS_COUNT_MS = 60_000;
const BAN_MS = 300_000;

interface Usage {
  secondBegan: number;
  requests: number;
  /** When each recent second went over the limit. */
  violations: number[];
  bannedUntil: number;
}

/** Requests a second per address, and a ban for those who keep at it. Times are in milliseconds. */
export class AddressLimiter {
  readonly #usage = new LRUCache<string, Usage>({ max: 50_000 });

  constructor(private readonly perSecond: number) {}

  /** Counts a request. Returns how long its sender must wait, or 0 if it may pass. */
  count(address: string, now: number): number {
    const usage = this.#usage.get(address) ?? { secondBegan: now, requests: 0, violations: [], bannedUntil: 0 };
    this.#usage.set(address, usage);
    if (now < usage.bannedUntil) return BAN_MS;
    if (now - usage.secondBegan >= 1000) Object.assign(usage, { secondBegan: now, requests: 0 });
    usage.requests += 1;
    if (usage.requests <= this.perSecond) return 0;
    if (usage.requests === this.perSecond + 1) {
      usage.violations = [...usage.violations.filter((time) => now - time < VIOLATIONS_COUNT_MS), now];
    }
    if (usage.violations.length < VIOLATIONS_FOR_BAN) return 1000;
    usage.bannedUntil = now + BAN_MS;
    return BAN_MS;
  }
}

const limiterOf = nodeState(({ config }) => new AddressLimiter(config.ipRateLimit));

export function limitAddress(services: Services, address: string): void {
  const limit = services.config.ipRateLimit;
  const waitMs = limit && limiterOf(services).count(networkOf(address), performance.now());
  if (!waitMs) return;
  const cause = waitMs === BAN_MS ? 'is banned for sending again and again' : 'has sent';
  throw rateLimited(`This address ${cause} more than ${limit} requests a second`, waitMs);
}
