import { setMaxListeners } from 'node:events';
import type { CatalogClient } from '../../shared/catalog/catalog.js';
import { connectClient } from '../../shared/catalog/catalog.js';
import type { Services } from '../services.js';

const HEARTBEAT_MS = 1_000;
/** For a runner that names no term of its own. */
export const TAKE_OVER_AFTER_SECONDS = 12;
/** The first key of the advisory lock that shows a runner's connection to be open. */
export const LEASE_LOCK_CLASS = 7401;
/** That of the lock whose second key is its term in seconds, so that nodes need not agree on one. */
export const TERM_LOCK_CLASS = 7409;

export function jobConnectionName(runnerId: string): string {
  return `tenantry-job:${runnerId}`;
}

/** A runner's right to run jobs: a row that it keeps fresh, and a lock that vanishes with its process. */
export class Lease {
  readonly #ended = new AbortController();
  #client: CatalogClient | undefined;
  #timer: NodeJS.Timeout | undefined;
  #confirmedAt = performance.now();
  /** It stops itself after this long without a heartbeat, well before others take over its jobs. */
  readonly #selfExpiryMs: number;

  constructor(readonly termSeconds: number) {
    this.#selfExpiryMs = Math.floor((termSeconds * 2000) / 3);
    setMaxListeners(0, this.signal);
  }

  get signal(): AbortSignal {
    return this.#ended.signal;
  }

  async acquire(connection: Services['catalogConnection'], runnerId: string): Promise<void> {
    const client = await connectClient({ ...connection, query_timeout: this.#selfExpiryMs });
    this.#client = client.on('end', () => this.end('The catalog connection was lost.'));
    await client.query('SET synchronous_commit = off');
    await client.query('SELECT pg_advisory_lock($1, hashtext($2) & 2147483647)', [LEASE_LOCK_CLASS, runnerId]);
    await client.query('SELECT pg_advisory_lock_shared($1, $2)', [TERM_LOCK_CLASS, this.termSeconds]);
    this.#confirmedAt = performance.now();
    await client.query('INSERT INTO job_runners (id) VALUES ($1)', [runnerId]);
    this.#timer = setInterval(() => void this.#beat(client, runnerId), HEARTBEAT_MS);
  }

  /** Goes by the clock, not a timer: after a freeze, a job may wake before any timer does. */
  check(): void {
    if (performance.now() - this.#confirmedAt > this.#selfExpiryMs)
      this.end('This node was out of touch for too long.');
    this.signal.throwIfAborted();
  }

  /** Tells the jobs to stop. The heartbeat goes on until `release`, so that no one takes over meanwhile. */
  end(reason: string): void {
    this.#ended.abort(new Error(reason));
  }

  release(): void {
    clearInterval(this.#timer);
    this.#client?.connection.stream.destroy();
  }

  /** A copy of `services` that fails once this lease has ended. */
  guard(services: Services, runnerId: string): Services {
    const catalog = services.catalog.withPlugin({
      transformQuery: ({ node }) => {
        this.check();
        return node;
      },
      transformResult: async ({ result }) => result,
    });
    const applicationName = jobConnectionName(runnerId);
    return { ...services, catalog, signal: this.signal, checkpoint: () => this.check(), applicationName };
  }

  async #beat(client: CatalogClient, runnerId: string): Promise<void> {
    const sentAt = performance.now();
    const beat = client.query('UPDATE job_runners SET heartbeat_at = now() WHERE id = $1', [runnerId]);
    const renewed = await beat.then(
      ({ rowCount }) => rowCount === 1,
      () => false,
    );
    if (renewed) this.#confirmedAt = sentAt;
    else this.end('The catalog no longer counts this node as alive.');
  }
}
