import type { BackendRole } from '../../shared/access.js';
import type { Runtime } from '../../shared/runtime.js';
import type { Capacity } from '../capacity/permits.js';
import { Schemas } from '../engines/postgres/state/schemas.js';
import type { LiveRoute, RouteServer } from '../routing/route.js';
import { ServerBudget } from './budget.js';
import { PoolMetrics } from './metrics.js';
import { Pool, type PoolSurroundings } from './pool.js';

const TICK_MS = 50;

/** Every pool and budget of one process, and the one timer that enforces all their time limits. */
export class Pools {
  readonly schemas: Schemas;
  readonly metrics: PoolMetrics;
  readonly #pools = new Map<string, Pool>();
  readonly #budgets = new Map<string, ServerBudget>();
  readonly #around: PoolSurroundings;
  readonly #timer = setInterval(() => this.#tick(), TICK_MS).unref();

  constructor(
    runtime: Runtime,
    private readonly capacity: Capacity,
  ) {
    this.schemas = new Schemas(runtime);
    this.metrics = new PoolMetrics(runtime.metrics, () => this.#pools.values());
    this.#around = {
      capacity,
      log: runtime.log,
      schemas: this.schemas,
      waitLimitMs: runtime.config.waitLimitMs,
      directPort: runtime.config.directPort,
      workers: runtime.config.workers,
      budgetOf: (server) => this.#budgetOf(server),
      onWaitOver: (ms) => this.metrics.waits.record(ms),
    };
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

  poolFor(route: LiveRoute, role: BackendRole, mode: 'pooled' | 'direct'): Pool {
    const key = `${route.current.id}/${role}/${mode}`;
    const pool = this.#pools.get(key) ?? new Pool(key, route, role, mode === 'direct', this.#around);
    this.#pools.set(key, pool);
    return pool;
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    const backends = [...this.#budgets.values()].flatMap(({ seats }) => [...seats].map(({ backend }) => backend));
    for (const backend of backends) backend.close();
    await Promise.all(backends.map(({ closed }) => closed));
    for (const budget of this.#budgets.values()) budget.close();
  }

  #budgetOf(server: RouteServer): ServerBudget {
    let budget = this.#budgets.get(server.id);
    if (!budget) {
      budget = new ServerBudget(server, this.capacity, () => this.#demandOn(server.id), this.#around.workers);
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
