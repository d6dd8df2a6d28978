import { Refusal } from '../../shared/errors.js';
import type { Runtime } from '../../shared/runtime.js';
import type { Route, RouteServer } from '../routing/route.js';
import { countPins, type PoolSlot, type ServerBudget } from './budget.js';

const LOG_EVERY_MS = 10_000;

/** Keeps the pinned clients of one pool from taking all of it, or all of the server. */
export class PinShare {
  readonly #loggedAt = new Map<string, number>();

  constructor(
    private readonly slots: ReadonlySet<PoolSlot>,
    private readonly runtime: Runtime,
    private readonly budgetOf: (server: RouteServer) => ServerBudget,
    /** What a client that is refused can do instead. */
    private readonly advice: string,
  ) {}

  /** Why one more client may not be pinned, if it may not. */
  refuse(route: Route, reason: string): Refusal | undefined {
    const { log, config } = this.runtime;
    const share = Math.max(1, Math.floor((route.settings.pool_size * 3) / 4 / config.workers));
    const poolIsFull = countPins(this.slots) >= share;
    if (!poolIsFull && this.budgetOf(route.database.server).admitsPin(route.ownerId)) return undefined;
    const of = poolIsFull ? 'pool' : 'server';
    if (this.#isNews(`refused ${reason}`)) log.warn({ route: route.name, reason, of }, 'refused to pin a client');
    return new Refusal(
      'too-many-connections',
      `this statement would keep a backend for its connection (${reason}), and the ${of} has no more to spare for that`,
      `${this.advice}${poolIsFull ? ', or raise pool_size' : ''}.`,
    );
  }

  onPinned(route: Route, reason: string): void {
    if (!this.#isNews(reason)) return;
    this.runtime.log.info(
      { route: route.name, reason, pinned: countPins(this.slots) },
      'a client is pinned to its backend',
    );
  }

  #isNews(what: string): boolean {
    const now = performance.now();
    if (now - (this.#loggedAt.get(what) ?? Number.NEGATIVE_INFINITY) < LOG_EVERY_MS) return false;
    this.#loggedAt.set(what, now);
    return true;
  }
}
