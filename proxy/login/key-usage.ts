import { sql } from 'kysely';
import { LRUCache } from 'lru-cache';
import type { Runtime } from '../../shared/runtime.js';

const WRITE_AFTER_MS = 1_000;
const PRECISION_MS = 60_000;

/** Keeps `last_used_at` of keys whose proxy passwords log in, with at most one write a minute for each. */
export class KeyUsage {
  readonly #recent = new LRUCache<string, true>({ max: 10_000, ttl: PRECISION_MS });
  #unwritten: string[] = [];
  #timer: NodeJS.Timeout | undefined;

  constructor(private readonly runtime: Runtime) {}

  note(keyId: string): void {
    if (this.#recent.has(keyId)) return;
    this.#recent.set(keyId, true);
    this.#unwritten.push(keyId);
    this.#timer ??= setTimeout(() => this.flush(), WRITE_AFTER_MS).unref();
  }

  async flush(): Promise<void> {
    const ids = this.#unwritten;
    this.#unwritten = [];
    clearTimeout(this.#timer);
    this.#timer = undefined;
    if (ids.length === 0) return;
    try {
      await sql`UPDATE api_keys SET last_used_at = now() WHERE id = ANY (${ids})`.execute(this.runtime.catalog);
    } catch (error) {
      for (const id of ids) this.#recent.delete(id);
      this.runtime.log.debug({ err: error }, 'cannot record the use of keys');
    }
  }
}
