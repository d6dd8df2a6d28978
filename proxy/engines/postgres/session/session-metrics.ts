import type { WireError } from '../../../../shared/errors.js';
import { shortened } from '../../../clients/questions.js';
import type { Login, RelayServices } from '../../../clients/session.js';
import type { Pool } from '../../../pool/pool.js';
import type { Route } from '../../../routing/route.js';
import type { Pin } from '../state/session-state.js';

/** What one session adds to the metrics, and to its tenant's statistics. */
export class Tally {
  readonly connectedAt = performance.now();
  /** The last statement that has ended, and when. */
  lastText = '';
  lastAt = this.connectedAt;
  #pins: Pin[] = [];

  constructor(
    private readonly services: RelayServices,
    private readonly source: Login['source'],
  ) {}

  statement(route: Route, text: string, ms: number, error?: { sqlstate: string }): void {
    this.lastText = shortened(text);
    this.services.pools.metrics.statements.record(ms);
    if (route.kind === 'tenant') this.services.statistics.record(route, this.source, text, ms, error);
  }

  refusal({ sqlstate }: WireError): void {
    this.services.pools.metrics.refusals.inc({ sqlstate });
  }

  /** `current` is all that pins the client now. */
  pins(current: ReadonlySet<Pin>, pool: Pool): void {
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
