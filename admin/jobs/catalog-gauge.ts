import type { RawBuilder } from 'kysely';
import { Gauge } from 'prom-client';
import type { Services } from '../services.js';

/** Registers a figure of the whole installation, which is read from the catalog at each scrape. */
export function catalogGauge(
  { catalog, metrics }: Services,
  name: string,
  help: string,
  query: RawBuilder<{ value: number }>,
  labelNames: string[] = ['kind'],
): void {
  new Gauge({
    name,
    help,
    labelNames,
    registers: [metrics],
    async collect(): Promise<void> {
      // The other metrics are needed most while the catalog is down.
      const { rows } = await query.execute(catalog).catch(() => ({ rows: [] }));
      this.reset();
      for (const { value, ...labels } of rows) this.set(labels, value);
    },
  });
}
