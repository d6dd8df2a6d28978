import { randomUUID } from 'node:crypto';
import { type CatalogClient, connectClient } from '../../shared/catalog/catalog.js';
import type { Runtime } from '../../shared/runtime.js';

const QUERY_TIMEOUT_MS = 5_000;

/** One node's stake in one server's budget. */
export interface Stake {
  share: number;
  /** The most that it may be using, or is about to: no other node may count on these. */
  held: number;
  demand: number;
  pids: number[];
}

export interface NodeRecord {
  id: string;
  home_id: string;
  /** Rises with every write, so that others can tell that the node is running without comparing clocks. */
  beat: number;
  /** By server id. */
  claims: Record<string, Stake>;
  /** Whether the node's session with the catalog is still open. */
  connected: boolean;
  catalog_seconds: number;
}

const ANNOUNCE = `pg_notify('tenantry_changes', 'budget:' || $1::uuid)`;
const WRITE = `
  INSERT INTO proxy_nodes (id, home_id, claims, beat, session_pid) VALUES ($1, $2, $3, 1, pg_backend_pid())
  ON CONFLICT (id) DO UPDATE SET claims = $3, beat = proxy_nodes.beat + 1, session_pid = pg_backend_pid()
  RETURNING CASE WHEN $4 THEN ${ANNOUNCE} END`;
const READ = `
  SELECT id, home_id, beat, claims, EXISTS (SELECT FROM pg_stat_get_activity(session_pid)) AS connected,
    extract(epoch FROM now())::int8 AS catalog_seconds
  FROM proxy_nodes WHERE id <> $1`;
const REMOVE = `DELETE FROM proxy_nodes WHERE id = $1 AND ($2::int8 IS NULL OR beat = $2) RETURNING ${ANNOUNCE}`;

/** The table `proxy_nodes`, over a connection of its own: the end of that session tells others that this node died. */
export class NodeRecords {
  readonly id = randomUUID();
  #client: CatalogClient | undefined;

  constructor(private readonly runtime: Runtime) {}

  async write(claims: Record<string, Stake>, announce: boolean): Promise<void> {
    await this.#query(WRITE, [this.id, this.runtime.homeId, claims, announce]);
  }

  async readOthers(): Promise<NodeRecord[]> {
    return (await this.#query(READ, [this.id])).rows;
  }

  /** False when that node has written since, or another has removed it first. */
  async remove(record: NodeRecord): Promise<boolean> {
    return (await this.#query(REMOVE, [record.id, record.beat])).rowCount === 1;
  }

  async close(): Promise<void> {
    if (this.#client) await this.#query(REMOVE, [this.id, null]).catch(() => {});
    await this.#client?.end();
  }

  async #query(text: string, values: unknown[]): Promise<{ rows: NodeRecord[]; rowCount: number | null }> {
    try {
      this.#client ??= await this.#connect();
      return await this.#client.query(text, values);
    } catch (error) {
      this.#client?.connection.stream.destroy();
      this.#client = undefined;
      throw error;
    }
  }

  async #connect(): Promise<CatalogClient> {
    // Not under the name of the process, whose sessions the job queue ends when it freezes: frozen must not look dead.
    const own = { application_name: 'tenantry-budget', query_timeout: QUERY_TIMEOUT_MS };
    const client = await connectClient({ ...this.runtime.catalogConnection, ...own });
    // Each beat replaces the last, so none is worth waiting for the disk. A failure shows in the next query.
    await client.query('SET synchronous_commit = off').catch(() => {});
    return client;
  }
}
