import type { QuerySource } from '../../shared/catalog/tables/queries.js';
import { shortened } from '../clients/questions.js';
import type { Pool } from '../pool/pool.js';
import type { Pools } from '../pool/pools.js';
import type { Route } from '../routing/route.js';
import type { Statistics } from './statistics.js';

/** What one session adds to the metrics, and to its tenant's statistics. */
export class SessionMetrics {
  readonly connectedAt = performance.now();
  /** The last statement that has ended, and when. */
  lastText = '';
  lastAt = this.connectedAt;
  #pins: string[] = [];

  constructor(
    private readonly services: { pools: Pools; statistics: Statistics },
    private readonly source: QuerySource,
  ) {}

  /** `error` is the code of its failure. */
  statement(route: Route, text: string, ms: number, error?: string): void {
    this.lastText = shortened(text);
    this.services.pools.metrics.statements.record(ms);
    if (route.kind === 'tenant') this.services.statistics.record(route, this.source, text, ms, error);
  }

  /** For an error that the proxy raised itself. */
  refusal(code: string): void {
    this.services.pools.metrics.refusals.inc({ sqlstate: code });
  }

  /** `current` is all that pins the client now. */
  pins(current: ReadonlySet<string>, pool: Pool): void {
    if (current.size === 0 && this.#pins.length === 0) return;
    const { pinned, pins } = this.services.pools.metrics;
    for (const reason of this.#pins) if (!current.has(reason)) pinned.dec({ reason });
    for (const reason of current) {
      if (this.#pins.includes(reason)) continue;
      pinned.inc({ reason });
      pins.inc({ reason });
      pool.pinShare.onPinned(pool.route, reason);
    }
    this.#pins = [...current];
  }
}
