import { EventEmitter } from 'node:events';
import type pg from 'pg';
import type { Log } from '../log.js';
import { connectClient } from './catalog.js';

const CHANNEL = 'tenantry_changes';
const PROBE_EVERY_MS = 1_000;
const PROBE_TIMEOUT_MS = 5_000;
const RECONNECT_AFTER_MS = 200;

interface ChangeEvents {
  /** A row changed. Topics are named by the `announce_change` triggers in the migrations. */
  change: [topic: string, id: string];
  /** The feed is back after a gap, in which anything may have changed. */
  resync: [];
}

/** The catalog's changes as they commit, for caches. */
export class ChangeFeed extends EventEmitter<ChangeEvents> {
  /** When the feed was last known to be complete, in `performance.now()` time. */
  freshAt = 0;
  /** Each resolves once a cache has brought what it has heard to the connections that are open. */
  readonly followers = new Set<() => Promise<unknown>>();
  #client: pg.Client | undefined;
  #timer: NodeJS.Timeout | undefined;
  #stopped = false;

  constructor(
    private readonly connection: pg.ClientConfig,
    private readonly log: Log,
  ) {
    super();
    this.setMaxListeners(0);
  }

  get connected(): boolean {
    return this.#client !== undefined;
  }

  async start(): Promise<void> {
    const client = await connectClient({ ...this.connection, query_timeout: PROBE_TIMEOUT_MS });
    client.on('notification', ({ payload = '' }) => {
      const colon = payload.indexOf(':');
      this.emit('change', payload.slice(0, colon), payload.slice(colon + 1));
    });
    try {
      await client.query(`LISTEN ${CHANNEL}`);
    } catch (error) {
      client.connection.stream.destroy();
      throw error;
    }
    if (this.#stopped) return client.end();
    client.on('end', () => this.#lose(client));
    this.#client = client;
    this.#probeLater(client);
  }

  /** Resolves once this process has heard every change that committed before the call, or has lost the feed. */
  async caughtUp(): Promise<void> {
    const client = this.#client;
    // PostgreSQL delivers pending notifications before it reports the end of a query.
    await client?.query('').catch(() => this.#lose(client));
  }

  /** As `caughtUp`, and this process's open connections obey those changes too. */
  async applied(): Promise<void> {
    await this.caughtUp();
    await Promise.all([...this.followers].map((follow) => follow()));
  }

  stop(): void {
    this.#stopped = true;
    if (this.#client) this.#lose(this.#client);
    clearTimeout(this.#timer);
  }

  // A silent network would otherwise look like a catalog in which nothing changes.
  #probeLater(client: pg.Client): void {
    this.freshAt = performance.now();
    this.#timer = setTimeout(async () => {
      await this.caughtUp();
      if (this.#client === client) this.#probeLater(client);
    }, PROBE_EVERY_MS);
  }

  #lose(client: pg.Client): void {
    if (this.#client !== client) return;
    this.#client = undefined;
    client.connection.stream.destroy();
    clearTimeout(this.#timer);
    if (this.#stopped) return;
    this.log.warn('lost the catalog; reconnecting');
    this.#reconnectLater();
  }

  #reconnectLater(): void {
    if (this.#stopped) return;
    this.#timer = setTimeout(() => {
      this.start().then(
        () => {
          this.log.info('the catalog is back');
          this.emit('resync');
        },
        () => this.#reconnectLater(),
      );
    }, RECONNECT_AFTER_MS);
  }
}
