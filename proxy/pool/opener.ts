import { setTimeout as delay } from 'node:timers/promises';
import type { BackendRole } from '../../shared/access.js';
import { SQLSTATE } from '../../shared/engines/postgres/sqlstate.js';
import { WireError } from '../../shared/errors.js';
import type { Log } from '../../shared/log.js';
import type { Permits } from '../capacity/permits.js';
import { Backend } from '../engines/postgres/backend/backend.js';
import { logIn, type ServerLogin } from '../engines/postgres/backend/server-login.js';
import type { PhysicalDatabase, Route, RouteServer } from '../routing/route.js';
import type { Claimant, ServerBudget } from './budget.js';
import type { PoolSeat } from './slots.js';

const RETRY_LOGIN_AFTER_MS = 50;
const REFRESH_WITHIN_MS = 1_000;
/** A server that refuses logins may be starting, or fenced by a hold that this node has not yet heard of. */
const REFUSALS_LAST_MS = 3_000;

/** A pool, as its supply sees it. */
export interface Supplied {
  readonly route: Route;
  readonly role: BackendRole;
  /** The waiting clients that no open backend is about to serve. */
  readonly unserved: number;
  readonly waitingSince: number;
  refreshRoute(): Promise<void>;
  onOpened(seat: PoolSeat): void;
  onClosing(seat: PoolSeat): void;
  /** With `failure`, no backend is to be had for those who wait. */
  onNotOpened(failure: WireError | undefined): void;
}

export interface SupplySurroundings {
  log: Log;
  waitLimitMs: number;
  budgetOf(server: RouteServer): ServerBudget;
}

/** Opens the backends of one pool. Each needs a permit of the pool's own, and one from the server's budget. */
export class Supply implements Claimant {
  readonly tenant: string;
  readonly seats = new Set<PoolSeat>();
  opening = 0;
  /** The budget that has been asked for one more backend. The pool's own permit for it is taken already. */
  claimingFrom: ServerBudget | undefined = undefined;
  #refusedSince: number | undefined;

  constructor(
    private readonly pool: Supplied,
    readonly permits: Permits,
    private readonly around: SupplySurroundings,
  ) {
    this.tenant = pool.route.ownerId;
  }

  get size(): number {
    return this.seats.size + this.opening;
  }

  get waitingSince(): number {
    return this.pool.waitingSince;
  }

  /** Asks for one more backend if clients wait for one, and stops asking if none does. */
  adjust(): void {
    const { route, unserved } = this.pool;
    if (route.held || unserved <= this.opening) this.dropClaim();
    else if (!this.claimingFrom && this.permits.take()) {
      this.claimingFrom = this.around.budgetOf(route.database.server);
      this.claimingFrom.claim(this);
    }
  }

  dropClaim(): void {
    if (!this.claimingFrom) return;
    this.claimingFrom.withdraw(this);
    this.claimingFrom = undefined;
    this.permits.give();
  }

  /** Opens a backend if that takes nothing from anybody. */
  openSpare(): boolean {
    if (this.#refusedSince !== undefined || !this.permits.take()) return false;
    const budget = this.around.budgetOf(this.pool.route.database.server);
    const granted = budget.takeSpare(this);
    if (granted) void this.#open(budget);
    else this.permits.give();
    return granted;
  }

  onGranted(budget: ServerBudget, vacated?: Promise<void>): void {
    this.claimingFrom = undefined;
    void this.#open(budget, vacated);
    this.adjust();
  }

  async #open(budget: ServerBudget, vacated?: Promise<void>): Promise<void> {
    const { pool, tenant } = this;
    const { database } = pool.route;
    const login = serverLogin(database, pool.role);
    this.opening++;
    let seat: PoolSeat;
    try {
      await vacated;
      const backend = new Backend(login, await logIn(login), () => this.#forget(seat));
      const openedAt = performance.now();
      seat = {
        backend,
        budget,
        tenant,
        databaseId: database.id,
        openedAt,
        idleSince: undefined,
        lastClient: undefined,
      };
    } catch (error) {
      budget.giveBack(tenant);
      const failure = await this.#afterFailedLogin(error, database);
      this.opening--;
      this.permits.give();
      return pool.onNotOpened(failure);
    }
    this.opening--;
    this.#refusedSince = undefined;
    this.seats.add(seat);
    budget.seats.add(seat);
    pool.onOpened(seat);
  }

  #forget(seat: PoolSeat): void {
    this.pool.onClosing(seat);
    this.seats.delete(seat);
    seat.budget.vacate(seat);
    this.permits.give();
  }

  /** Gives the error for the waiting clients, unless another try may succeed. */
  async #afterFailedLogin(error: unknown, database: PhysicalDatabase): Promise<WireError | undefined> {
    await Promise.race([this.pool.refreshRoute(), delay(REFRESH_WITHIN_MS, undefined, { ref: false })]);
    const { route } = this.pool;
    if (route.held || route.database.id !== database.id) return undefined;
    const now = performance.now();
    if (this.#refusedSince === undefined || now - this.#refusedSince > this.around.waitLimitMs) {
      this.#refusedSince = now;
      this.around.log.warn({ err: error, route: route.name, server: database.server.id }, 'cannot open a backend');
    }
    const refusal = error instanceof WireError ? error.sqlstate : undefined;
    const passing = refusal === SQLSTATE.tooManyConnections || (refusal && now - this.#refusedSince < REFUSALS_LAST_MS);
    if (passing || this.seats.size > 0) return delay(RETRY_LOGIN_AFTER_MS, undefined, { ref: false });
    const problem = refusal ? 'does not accept connections now' : 'cannot be reached';
    return new WireError(SQLSTATE.connectionFailure, `the database server ${problem}`, 'Try again shortly.');
  }
}

export function serverLogin({ name, server, logins }: PhysicalDatabase, role: BackendRole): ServerLogin {
  const { user, password } = logins[role];
  const parameters = { user, database: name, ...(role === 'read' && { default_transaction_read_only: 'on' }) };
  return { address: server.address, password, parameters };
}
