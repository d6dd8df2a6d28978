import type { RouteSettings } from '../../../shared/catalog/route-settings.js';
import type { Value } from '../../../shared/engines/redis/resp.js';

const MEASURE_LASTS_MS = 100;

/**
 * A script that has begun to write runs to its end, past `max_keys` and the server's own `maxmemory` alike. So that one
 * after another cannot grow a database for ever, this finds out when it holds more than twice a limit.
 */
export class Overrun {
  /** That limit, when it was last measured. */
  of: 'max_keys' | 'max_memory_mb' | undefined;
  #measuredAt = -Infinity;
  #measuring: Promise<void> | undefined;

  constructor(private readonly ask: (words: string[]) => Promise<Value>) {}

  get unlikely(): boolean {
    return !this.of && performance.now() - this.#measuredAt < MEASURE_LASTS_MS;
  }

  measure(settings: RouteSettings): Promise<void> {
    this.#measuring ??= this.#measure(settings).finally(() => {
      this.#measuring = undefined;
    });
    return this.#measuring;
  }

  async #measure({ max_keys, max_memory_mb }: RouteSettings): Promise<void> {
    const [info, keys] = await Promise.all([this.ask(['INFO', 'memory']), max_keys && this.ask(['DBSIZE'])]);
    // The first has clients' buffers in it. The second is an estimate, which can wrap around below zero.
    const sizes = [...String(info).matchAll(/^used_memory(?:_dataset)?:(\d+)/gm)].map(([, bytes]) => Number(bytes));
    if (Math.min(...sizes) > 2 * max_memory_mb * 2 ** 20) this.of = 'max_memory_mb';
    else this.of = Number(keys) > 2 * max_keys ? 'max_keys' : undefined;
    this.#measuredAt = performance.now();
  }
}
