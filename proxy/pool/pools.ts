import type { BackendRole } from '../../shared/access.js';
import type { Runtime } from '../../shared/runtime.js';
import type { Shares } from '../capacity/shares.js';
import type { Port } from '../routing/projects.js';
import type { LiveRoute, RouteServer } from '../routing/route.js';
import { ServerBudget } from './budget.js';
import { PoolMetrics } from './metrics.js';
import type { Pool, PoolSetup } from './pool.js';

const TICK_MS = 50;

/** Every pool and budget of one process, and the one timer that enforces all their time limits. */
export class Pools {
  readonly metrics: PoolMetrics;
  readonly #pools = new Map<string, Pool>();
  readonly #budgets = new Map<string, ServerBudget>();
  /** Sockets are read first, or after a stall a tick would take unread input for silence. */
  readonly #timer = setInterval(() => setImmediate(() => this.#tick()), TICK_MS).unref();

  constructor(
    private readonly runtime: Runtime,
    private readonly shares: Shares,
  ) {
    this.metrics = new PoolMetrics(runtime.metrics, () => this.#pools.values());
    // A pool without clients does not follow its route, so any change may be a hold that waits for its backends.
    runtime.changes.on('change', (topic, id) => {
      if (topic !== 'route' && topic !== 'vacate') return;
      for (const pool of this.#pools.values()) {
        if (pool.route.id === id && (topic === 'vacate' || pool.clients.size === 0)) pool.idle.close();
      }
    });
    runtime.changes.on('resync', () => {
      for (const pool of this.#pools.values()) if (pool.clients.size === 0) pool.idle.close();
    });
  }

  /** A route has one engine, so its pools are all of the kind that `create` makes. */
  poolFor<Kind extends Pool>(live: LiveRoute, role: BackendRole, mode: Port, create: (setup: PoolSetup) => Kind): Kind {
    const key = `${live.current.id}/${role}/${mode}`;
    const known = this.#pools.get(key);
    if (known) return known as Kind;
    const pool = create({
      key,
      live,
      role,
      direct: mode === 'direct',
      runtime: this.runtime,
      shares: this.shares,
      budgetOf: (server) => this.#budgetOf(server),
      onWaitOver: (ms) => this.metrics.waits.record(ms),
    });
    this.#pools.set(key, pool);
    return pool;
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    const backends = [...this.#budgets.values()].flatMap(({ slots }) => [...slots].map(({ backend }) => backend));
    for (const backend of backends) backend.close();
    await Promise.all(backends.map(({ closed }) => closed));
    for (const budget of this.#budgets.values()) budget.close();
  }

  #budgetOf(server: RouteServer): ServerBudget {
    let budget = this.#budgets.get(server.id);
    if (!budget) {
      budget = new ServerBudget(server, this.shares, () => this.#demandOn(server.id), this.runtime.config.workers);
      this.#budgets.set(server.id, budget);
    }
    budget.limit = server.maxBackends;
    return budget;
  }

  #demandOn(serverId: string): number {
    let demand = 0;
    for (const pool of this.#pools.values()) if (pool.route.database.server.id === serverId) demand += pool.demand;
    return demand;
  }

  #tick(): void {
    const now = performance.now();
    for (const [key, pool] of this.#pools) if (!pool.tick(now)) this.#pools.delete(key);
    for (const [id, budget] of this.#budgets) {
      if (!budget.retired(now)) continue;
      budget.close();
      this.#budgets.delete(id);
    }
  }
}
