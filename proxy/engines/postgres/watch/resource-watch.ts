import { setTimeout as delay } from 'node:timers/promises';
import type pg from 'pg';
import { connectClient } from '../../../../shared/catalog/catalog.js';
import { POSTGRES } from '../../../../shared/engines/postgres/descriptor.js';
import { limitTempFilesSql } from '../../../../shared/engines/postgres/temp-file-limit.js';
import type { Runtime } from '../../../../shared/runtime.js';
import type { ClientReport, Eviction } from '../../../clients/questions.js';
import { superuserConnection } from './abandoned-backends.js';
import { CAUSES, type Overuse, OveruseChecks } from './overuse.js';

const CHECK_EVERY_MS = 200;
/** A program that has lost its connection is likely to come back and do the same. */
const ALERT = { checkEveryMs: 20, forMs: 10_000 };
/** Long, since a server whose lock table is full would not let the watch in again. */
const ANSWER_WITHIN_MS = 30_000;
const RECONNECT_AFTER_MS = 1_000;
const READ_SERVERS_EVERY_MS = 10_000;
const OWN_SETTINGS =
  '-c search_path=pg_catalog -c jit=off -c idle_session_timeout=0 -c statement_timeout=0 -c lock_timeout=1000';

/**
 * Watches each shared server for clients that use up what its databases share, and ends them. It needs the catalog
 * only to learn of servers, since that may be among those that suffer.
 */
export class OveruseWatch {
  /** By server id. */
  readonly #watched = new Map<string, { connection: string; stop: AbortController }>();
  readonly #timer = setInterval(() => void this.readServers(), READ_SERVERS_EVERY_MS).unref();
  #closed = false;

  constructor(
    private readonly runtime: Runtime,
    private readonly evict: (eviction: Eviction) => Promise<ClientReport[]>,
  ) {
    runtime.changes.on('change', (topic) => topic === 'server' && void this.readServers());
  }

  async readServers(): Promise<void> {
    const { catalog, homeId, vault } = this.runtime;
    const servers = await catalog
      .selectFrom('servers')
      .selectAll()
      .where('engine', '=', POSTGRES.name)
      .where('kind', '=', 'shared')
      .where('status', 'in', ['active', 'draining'])
      .where('evacuated_at', 'is', null)
      // Another node's clusters listen on that node's loopback.
      .where((eb) => eb.or([eb('home_id', 'is', null), eb('home_id', '=', homeId)]))
      .execute()
      .catch(() => undefined);
    if (!servers || this.#closed) return;
    const wanted = new Map(
      servers.filter(({ address }) => address.port).map((server) => [server.id, superuserConnection(vault, server)]),
    );
    for (const [id, { connection, stop }] of this.#watched) {
      if (JSON.stringify(wanted.get(id)) === connection) continue;
      stop.abort();
      this.#watched.delete(id);
    }
    for (const [id, connection] of wanted) {
      if (this.#watched.has(id)) continue;
      const stop = new AbortController();
      this.#watched.set(id, { connection: JSON.stringify(connection), stop });
      void this.#keepWatching(id, connection, stop.signal);
    }
  }

  close(): void {
    this.#closed = true;
    clearInterval(this.#timer);
    for (const { stop } of this.#watched.values()) stop.abort();
  }

  async #keepWatching(serverId: string, connection: pg.ClientConfig, signal: AbortSignal): Promise<void> {
    // Not under the name of the process, whose sessions the job queue ends when it freezes.
    const own = {
      ...connection,
      application_name: 'tenantry-watch',
      options: OWN_SETTINGS,
      query_timeout: ANSWER_WITHIN_MS,
    };
    while (!signal.aborted) {
      const client = await connectClient(own).catch(() => undefined);
      const cut = (): void => void client?.connection.stream.destroy();
      signal.addEventListener('abort', cut);
      if (client) {
        await this.#watch(serverId, client, signal).catch((err: unknown) =>
          this.runtime.log.debug({ err, server: serverId }, 'lost the watch on a server'),
        );
      }
      signal.removeEventListener('abort', cut);
      cut();
      await delay(RECONNECT_AFTER_MS, undefined, { ref: false });
    }
  }

  async #watch(serverId: string, client: pg.Client, signal: AbortSignal): Promise<void> {
    const { config, log } = this.runtime;
    // A refusal, unlike a lost connection, is no reason to give up one that a full server might not grant again.
    const tolerate = (err: unknown): undefined => {
      if (!(err instanceof Error && 'severity' in err)) throw err;
      log.debug({ err, server: serverId }, 'could not check a server');
    };
    await client.query(limitTempFilesSql(config.tempLimitMb)).catch(tolerate);
    const checks = new OveruseChecks(client, config.tempLimitMb * 2 ** 20);
    for (let alertUntil = 0; !signal.aborted; ) {
      const ended = await checks
        .find(performance.now())
        .then((overuse) => overuse && this.#end(serverId, client, overuse))
        .catch(tolerate);
      if (ended) alertUntil = performance.now() + ALERT.forMs;
      await delay(performance.now() < alertUntil ? ALERT.checkEveryMs : CHECK_EVERY_MS, undefined, { ref: false });
    }
  }

  /** This node's clients are told why. The server ends the rest, and any that would go on after a cancel request. */
  async #end(serverId: string, client: pg.Client, overuse: Overuse): Promise<boolean> {
    const { resource, only } = CAUSES[overuse.cause];
    const evicted = await this.evict({ type: 'evict', serverId, ...overuse });
    const pids = only ? evicted.map(({ backendPid }) => backendPid) : overuse.backendPids;
    if (pids.length === 0) return false;
    const databases = [...new Set(evicted.map(({ database }) => database))];
    this.runtime.log.warn(
      { server: serverId, resource, databases, pids },
      'ended clients that starved their neighbours',
    );
    await client.query('SELECT pg_terminate_backend(pid) FROM unnest($1::int[]) pid', [pids]);
    return true;
  }
}
