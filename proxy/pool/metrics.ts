import { Counter, Gauge, type Histogram, type Registry } from 'prom-client';
import type { Pool } from './pool.js';

export const BUCKETS_MS = [0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 30_000];

/**
 * A histogram that is cheap enough for every statement: `observe` validates and hashes labels each time. The registry
 * asks no more of a metric than this has; test/pool/internals.test.ts fails if that changes.
 */
export class Durations {
  readonly #counts = new Float64Array(BUCKETS_MS.length + 1);
  #totalMs = 0;

  constructor(
    readonly name: string,
    readonly help: string,
    registry: Registry,
  ) {
    registry.registerMetric(this as unknown as Histogram);
  }

  record(ms: number): void {
    let bucket = 0;
    while (bucket < BUCKETS_MS.length && ms > (BUCKETS_MS[bucket] as number)) bucket++;
    (this.#counts[bucket] as number)++;
    this.#totalMs += ms;
  }

  get(): object {
    let count = 0;
    const buckets = Array.from(this.#counts, (inBucket, index) => {
      count += inBucket;
      const bound = BUCKETS_MS[index];
      return { metricName: `${this.name}_bucket`, labels: { le: bound ? bound / 1_000 : '+Inf' }, value: count };
    });
    const sum = { metricName: `${this.name}_sum`, labels: {}, value: this.#totalMs / 1_000 };
    const values = [...buckets, sum, { metricName: `${this.name}_count`, labels: {}, value: count }];
    return { name: this.name, help: this.help, type: 'histogram', aggregator: 'sum', values };
  }
}

/** No label names a tenant, so the number of series stays fixed. */
export class PoolMetrics {
  readonly statements: Durations;
  readonly waits: Durations;
  readonly pinned: Gauge<'reason'>;
  readonly pins: Counter<'reason'>;
  readonly refusals: Counter<'sqlstate'>;
  /** What engines without pools add to the counts of clients and backends, by the label's value. */
  readonly unpooled: Record<string, () => number>[] = [];

  constructor(registry: Registry, pools: () => Iterable<Pool>) {
    const { unpooled } = this;
    const named = (name: string, help: string) => ({ name: `tenantry_pool_${name}`, help, registers: [registry] });
    const census = (name: string, help: string, label: string, parts: Record<string, (pool: Pool) => number>): Gauge =>
      new Gauge({
        ...named(name, help),
        labelNames: [label],
        collect() {
          for (const [value, count] of Object.entries(parts)) {
            const others = unpooled.reduce((sum, counts) => sum + (counts[value]?.() ?? 0), 0);
            this.labels(value).set([...pools()].reduce((sum, pool) => sum + count(pool), others));
          }
        },
      });
    const idle = (pool: Pool): number => pool.idle.count;
    census('clients', 'Clients that are logged in', 'port', {
      pooled: (pool) => (pool.direct ? 0 : pool.clients.size),
      direct: (pool) => (pool.direct ? [...pool.clients].filter(({ isProxy }) => !isProxy).length : 0),
    });
    census('waiting_clients', 'Clients that wait for a backend', 'cause', {
      capacity: (pool) => (pool.route.held ? 0 : pool.waiters),
      hold: (pool) => (pool.route.held ? pool.waiters : 0),
    });
    census('backends', 'Connections to database servers', 'state', {
      idle,
      in_use: (pool) => pool.slots.size - idle(pool),
    });
    this.statements = new Durations('tenantry_pool_statement_seconds', 'Time on the backend per statement', registry);
    this.waits = new Durations('tenantry_pool_wait_seconds', 'Waits that ended with a backend', registry);
    this.pinned = new Gauge({ ...named('pinned_clients', 'Clients that keep a backend now'), labelNames: ['reason'] });
    this.pins = new Counter({ ...named('pins_total', 'Times that a client was pinned'), labelNames: ['reason'] });
    this.refusals = new Counter({
      ...named('refusals_total', 'Errors that the proxy raised'),
      labelNames: ['sqlstate'],
    });
  }
}
