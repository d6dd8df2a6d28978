import { LRUCache } from 'lru-cache';
import type { ChangeFeed } from '../../shared/catalog/changes.js';

const BATCH_SIZE = 200;
const RETRY_AFTER_MS = 200;

export interface CacheSource<Value> {
  /** Leaves out the keys that do not exist. */
  load(keys: string[]): Promise<Map<string, Value>>;
  /** The changes that make `value` stale, each as `topic:id`. */
  dependencies(value: Value): string[];
}

type Watcher<Value> = (value: Value | undefined) => void;

interface Reader<Value> {
  resolve: Watcher<Value>;
  reject(error: unknown): void;
}

/**
 * A cache that reads an entry again whenever the catalog announces a change to it. What does not exist is never cached.
 * Reads run one batch at a time, so an older answer cannot overwrite a newer, and no flood of logins floods the catalog.
 */
export class FollowingCache<Value extends object> {
  readonly #values = new Map<string, Value>();
  /** Keys by age. One that is watched outlives its place here, and takes a new one when its last watcher leaves. */
  readonly #evictable: LRUCache<string, true>;
  readonly #watchers = new Map<string, Set<Watcher<Value>>>();
  readonly #dependents = new Map<string, Set<string>>();
  readonly #stale = new Set<string>();
  /** Keys that someone waits for or watches. They are read ahead of other stale ones. */
  readonly #urgent = new Map<string, Reader<Value>[]>();
  /** Set while a batch is read: the changes that it may have missed. */
  #heard: { changes: Set<string>; gap: boolean } | undefined;
  #retry: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(
    private readonly feed: ChangeFeed,
    private readonly source: CacheSource<Value>,
    private readonly limits: { size: number; graceMs: number },
  ) {
    this.#evictable = new LRUCache({
      max: limits.size,
      dispose: (_, key, reason) => reason === 'evict' && !this.#watchers.has(key) && this.#forget(key),
    });
    feed.on('change', (topic, id) => {
      this.#heard?.changes.add(`${topic}:${id}`);
      this.#invalidate(this.#dependents.get(`${topic}:${id}`) ?? []);
    });
    feed.on('resync', () => {
      if (this.#heard) this.#heard.gap = true;
      this.#invalidate(this.#values.keys());
    });
    feed.followers.add(() => {
      const behind = [...this.#stale].filter((key) => this.#watchers.has(key));
      return Promise.allSettled(behind.map((key) => this.read(key)));
    });
  }

  /** The cached value, unless it is known to be stale or the catalog has been away too long to tell. */
  peek(key: string): Value | undefined {
    if (this.#stale.has(key)) return undefined;
    if (!this.feed.connected && performance.now() - this.feed.freshAt > this.limits.graceMs) return undefined;
    this.#evictable.get(key);
    return this.#values.get(key);
  }

  /** The value as the catalog has it at some time after this call. */
  read(key: string): Promise<Value | undefined> {
    return new Promise((resolve, reject) => {
      this.#hurry(key).push({ resolve, reject });
      void this.#drain();
    });
  }

  /** Keeps `key` cached, and calls `watcher` whenever it may differ from `known`. Returns the way to stop. */
  watch(key: string, known: Value, watcher: Watcher<Value>): () => void {
    const watchers = this.#watchers.get(key) ?? new Set();
    this.#watchers.set(key, watchers.add(watcher));
    if (this.#values.get(key) !== known || this.#stale.has(key)) this.#invalidate([key]);
    return () => {
      if (!watchers.delete(watcher) || watchers.size > 0) return;
      this.#watchers.delete(key);
      if (this.#values.has(key)) this.#evictable.set(key, true);
    };
  }

  close(): void {
    this.#closed = true;
    clearTimeout(this.#retry);
  }

  #hurry(key: string): Reader<Value>[] {
    const readers = this.#urgent.get(key) ?? [];
    this.#urgent.set(key, readers);
    return readers;
  }

  #invalidate(keys: Iterable<string>): void {
    for (const key of keys) {
      this.#stale.add(key);
      if (this.#watchers.has(key)) this.#hurry(key);
    }
    void this.#drain();
  }

  async #drain(): Promise<void> {
    while (!this.#heard && (this.#urgent.size > 0 || this.#stale.size > 0)) {
      const batch = new Map<string, Reader<Value>[]>();
      for (const key of this.#urgent.size > 0 ? this.#urgent.keys() : this.#stale) {
        batch.set(key, this.#urgent.get(key) ?? []);
        this.#urgent.delete(key);
        if (batch.size === BATCH_SIZE) break;
      }
      try {
        await this.#readBatch(batch);
      } catch (error) {
        for (const readers of [...batch.values(), ...this.#urgent.values()]) {
          for (const reader of readers) reader.reject(error);
        }
        this.#urgent.clear();
        clearTimeout(this.#retry);
        if (!this.#closed) this.#retry = setTimeout(() => this.#invalidate([...this.#stale]), RETRY_AFTER_MS);
        return;
      }
    }
  }

  async #readBatch(batch: Map<string, Reader<Value>[]>): Promise<void> {
    const heard = { changes: new Set<string>(), gap: false };
    this.#heard = heard;
    try {
      const values = await this.source.load([...batch.keys()]);
      for (const [key, readers] of batch) {
        const value = values.get(key);
        const dependencies = value ? this.source.dependencies(value) : [];
        this.#forget(key);
        if (value) this.#remember(key, value, dependencies);
        for (const watcher of [...(this.#watchers.get(key) ?? [])]) watcher(value);
        for (const reader of readers) reader.resolve(value);
        if (value && (heard.gap || dependencies.some((change) => heard.changes.has(change)))) this.#invalidate([key]);
      }
    } finally {
      this.#heard = undefined;
    }
  }

  #remember(key: string, value: Value, dependencies: string[]): void {
    this.#values.set(key, value);
    for (const change of dependencies)
      this.#dependents.set(change, (this.#dependents.get(change) ?? new Set()).add(key));
    if (!this.#watchers.has(key)) this.#evictable.set(key, true);
  }

  #forget(key: string): void {
    const value = this.#values.get(key);
    this.#values.delete(key);
    this.#stale.delete(key);
    for (const change of value ? this.source.dependencies(value) : []) {
      const dependents = this.#dependents.get(change);
      if (dependents?.delete(key) && dependents.size === 0) this.#dependents.delete(change);
    }
  }
}
