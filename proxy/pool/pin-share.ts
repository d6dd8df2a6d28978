import { SQLSTATE } from '../../shared/engines/postgres/sqlstate.js';
import { WireError } from '../../shared/errors.js';
import type { Log } from '../../shared/log.js';
import type { Pin } from '../engines/postgres/state/session-state.js';
import type { Route } from '../routing/route.js';
import { countPins, type Seat, type ServerBudget } from './budget.js';

const LOG_EVERY_MS = 10_000;

export interface PinSurroundings {
  log: Log;
  directPort: number;
  /** The processes that divide each pool and budget of this node. */
  workers: number;
  budgetOf(server: Route['database']['server']): ServerBudget;
}

/** Keeps the pinned clients of one pool from taking all of it, or all of the server. */
export class PinShare {
  readonly #loggedAt = new Map<string, number>();

  constructor(
    private readonly seats: ReadonlySet<Seat>,
    private readonly around: PinSurroundings,
  ) {}

  /** Why one more client may not be pinned, if it may not. */
  refuse(route: Route, reason: Pin): WireError | undefined {
    const { log, directPort, workers } = this.around;
    const share = Math.max(1, Math.floor((route.settings.pool_size * 3) / 4 / workers));
    const poolIsFull = countPins(this.seats) >= share;
    if (!poolIsFull && this.around.budgetOf(route.database.server).admitsPin(route.ownerId)) return undefined;
    const of = poolIsFull ? 'pool' : 'server';
    if (this.#isNews(`refused ${reason}`)) log.warn({ route: route.name, reason, of }, 'refused to pin a client');
    return new WireError(
      SQLSTATE.tooManyConnections,
      `this statement would keep a backend for its connection (${reason}), and the ${of} has no more to spare for that`,
      `Connect to the direct port (${directPort}) for state that outlasts a transaction${poolIsFull ? ', or raise pool_size' : ''}.`,
    );
  }

  onPinned(route: Route, reason: Pin): void {
    if (!this.#isNews(reason)) return;
    this.around.log.info(
      { route: route.name, reason, pinned: countPins(this.seats) },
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
