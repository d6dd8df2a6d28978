import { AggregatorRegistry, Gauge, Registry } from 'prom-client';

/** A registry whose report can add in the figures of other processes. */
export class Metrics extends Registry {
  #others: (() => Promise<object[][]>) | undefined;

  constructor() {
    super();
    new Gauge({
      name: 'process_resident_memory_bytes',
      help: "Resident memory of this node's processes",
      registers: [this],
      collect(): void {
        this.set(process.memoryUsage.rss());
      },
    });
  }

  /** `others` gives each process's `getMetricsAsJSON()`. */
  include(others: () => Promise<object[][]>): void {
    this.#others = others;
  }

  override async metrics(): Promise<string> {
    if (!this.#others) return super.metrics();
    return AggregatorRegistry.aggregate([await this.getMetricsAsJSON(), ...(await this.#others())]).metrics();
  }
}
