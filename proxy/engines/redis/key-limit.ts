import { setTimeout as sleep } from 'node:timers/promises';
import type { Value } from '../../../shared/engines/redis/resp.js';

/** Scripts and other proxy processes add keys too, so a count is soon out of date, and only part of its room is ours. */
const COUNT_LASTS_MS = 100;
const SHARE_OF_ROOM = 1 / 8;

/** `max_keys`. Far from the limit, writes spend room that an earlier count found. Near it, each one is checked. */
export class KeyLimit {
  #room = 0;
  #countedAt = 0;
  /** Keys that were let in and that a count may not show yet. */
  #unsettled = 0;
  #checks: Promise<unknown> = Promise.resolve();

  constructor(
    private readonly ask: (words: string[]) => Promise<Value>,
    private readonly limit: () => number,
  ) {}

  /** Takes room for so many keys, if there surely is some. `settle` must follow. */
  takeRoom(count: number): boolean {
    if (count > this.#room || performance.now() - this.#countedAt > COUNT_LASTS_MS) return false;
    this.#room -= count;
    this.#unsettled += count;
    return true;
  }

  /** Resolves to the number to `settle`, or to undefined if the keys do not fit. A script may make one that it does not name. */
  check(keys: string[], isScript: boolean): Promise<number | undefined> {
    const verdict = this.#checks.then(() => this.#check([...new Set(keys)], isScript));
    this.#checks = verdict.catch(() => {});
    return verdict;
  }

  /** Once the write has been answered. */
  settle(count: number): void {
    this.#unsettled -= count;
  }

  forgetRoom(): void {
    this.#room = 0;
  }

  async #check(keys: string[], isScript: boolean): Promise<number | undefined> {
    if (this.takeRoom(keys.length || 1)) return keys.length || 1;
    this.#room = 0;
    for (;;) {
      const unsettled = this.#unsettled;
      const counts = await Promise.all([this.ask(['DBSIZE']), keys.length && this.ask(['EXISTS', ...keys])]);
      const [size, existing] = counts as [number, number];
      const free = this.limit() - size;
      const missing = keys.length - existing;
      if (missing === 0 && (!isScript || (keys.length > 0 && free >= 0))) return 0;
      const needed = isScript ? 1 : missing;
      if (needed > free) return undefined;
      if (needed <= free - unsettled) {
        this.#unsettled += needed;
        this.#room = Math.floor((free - unsettled - needed) * SHARE_OF_ROOM);
        this.#countedAt = performance.now();
        return needed;
      }
      await sleep(1);
    }
  }
}
