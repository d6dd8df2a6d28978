import { LRUCache } from 'lru-cache';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { nodeState, type Services } from '../services.js';

const MAX_ENTRIES = 10_000;

/**
 * Makes a cached reader of what the catalog announces under `topic`. It caches the read itself rather than its
 * result, so a change that is heard during a read discards that read too. What does not exist is not kept.
 */
export function catalogCache<Value>(
  topic: string,
  load: (catalog: Catalog, id: string) => Promise<Value>,
): (services: Services, id: string) => Promise<Value> {
  const cacheOf = nodeState(({ changes }) => {
    const cache = new LRUCache<string, Promise<Value>>({ max: MAX_ENTRIES });
    changes.on('change', (changed, id) => changed === topic && cache.delete(id));
    changes.on('resync', () => cache.clear());
    return cache;
  });
  return (services, id) => {
    const cache = cacheOf(services);
    const cached = cache.get(id);
    if (cached) return cached;
    const read = load(services.catalog, id);
    const forget = (): boolean => cache.peek(id) === read && cache.delete(id);
    cache.set(id, read);
    read.then((value) => value === undefined && forget(), forget);
    return read;
  };
}
