import { type CatalogPool, createPool } from '../../shared/catalog/catalog.js';
import { Refusal } from '../../shared/errors.js';
import type { Runtime } from '../../shared/runtime.js';
import { type Destination, destinationKey, destinationSource } from './destinations.js';
import { FollowingCache } from './following-cache.js';
import { type ProjectEntry, projectSource } from './projects.js';

/** Entries without clients that each cache keeps. */
const CACHE_SIZE = 20_000;
const QUERY_TIMEOUT_MS = 5_000;
/** No project or database has another kind of name, so others need no look-up. */
const POSSIBLE_NAME = /^[\w-]{1,128}$/;

export type Entries = [project: ProjectEntry | undefined, destination: Destination | undefined];

/** This process's view of the catalog. It has its own connections, so a busy admin API never delays a login. */
export class Directory {
  readonly projects: FollowingCache<ProjectEntry>;
  readonly destinations: FollowingCache<Destination>;
  readonly #catalog: CatalogPool;

  constructor(private readonly runtime: Runtime) {
    const limits = { size: CACHE_SIZE, graceMs: runtime.config.catalogGraceMs };
    this.#catalog = createPool({ ...runtime.catalogConnection, max: 2, query_timeout: QUERY_TIMEOUT_MS });
    this.projects = new FollowingCache(runtime.changes, projectSource(this.#catalog), limits);
    this.destinations = new FollowingCache(runtime.changes, destinationSource(this.#catalog, runtime.vault), limits);
  }

  async project(id: string): Promise<ProjectEntry | undefined> {
    return POSSIBLE_NAME.test(id) ? (this.projects.peek(id) ?? this.#read(this.projects, id)) : undefined;
  }

  /** What the cache knows, with no query. */
  peek(projectId: string, database: string): Entries {
    return [this.projects.peek(projectId), this.destinations.peek(destinationKey(projectId, database))];
  }

  /** What the catalog has now. */
  async read(projectId: string, database: string): Promise<Entries> {
    if (!POSSIBLE_NAME.test(projectId) || !POSSIBLE_NAME.test(database)) return [undefined, undefined];
    const key = destinationKey(projectId, database);
    return Promise.all([this.#read(this.projects, projectId), this.#read(this.destinations, key)]);
  }

  async close(): Promise<void> {
    this.projects.close();
    this.destinations.close();
    await this.#catalog.end();
  }

  async #read<Value extends object>(cache: FollowingCache<Value>, key: string): Promise<Value | undefined> {
    try {
      return await cache.read(key);
    } catch (error) {
      this.runtime.log.warn({ err: error }, 'cannot read a route from the catalog');
      throw new Refusal('unavailable', 'the catalog cannot be reached', 'Try again in a moment.');
    }
  }
}
