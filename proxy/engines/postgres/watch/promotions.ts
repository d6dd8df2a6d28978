import { sql } from 'kysely';
import { followPrimary } from '../../../../shared/catalog/find-primary.js';
import { primaryOf } from '../../../../shared/catalog/primaries.js';
import type { Server } from '../../../../shared/catalog/tables/core.js';
import { POSTGRES } from '../../../../shared/engines/postgres/descriptor.js';
import type { Runtime } from '../../../../shared/runtime.js';
import { superuserConnection } from './abandoned-backends.js';

const READ_SERVERS_EVERY_MS = 2_000;

/** Follows the primary of each server that has several hosts, and records it for the processes that do not look. */
export async function watchPromotions(runtime: Runtime): Promise<() => void> {
  const { catalog, log, vault } = runtime;
  /** The way to stop each, by its connection as text. */
  const followed = new Map<string, () => void>();
  let stopped = false;

  async function record({ id, address: recorded }: Server): Promise<void> {
    const address = primaryOf(recorded);
    if (address.term === recorded.term) return;
    const row = catalog.updateTable('servers').where('id', '=', id).where('address', '=', recorded);
    if (await row.set({ address, reachable: true, outage: null }).returning('id').executeTakeFirst())
      log.warn({ server: id, host: address.host, port: address.port }, 'a server has a new primary');
  }

  async function readServers(): Promise<void> {
    const clusters = catalog.selectFrom('servers').selectAll().where(sql<boolean>`address ? 'hosts'`);
    const servers = await clusters.where('engine', '=', POSTGRES.name).where('evacuated_at', 'is', null).execute();
    const connections = stopped ? [] : servers.map((server) => superuserConnection(vault, server));
    const wanted = new Map(connections.map((connection) => [JSON.stringify(connection), connection]));
    for (const [key, stop] of followed) if (!wanted.has(key) && followed.delete(key)) stop();
    for (const [key, connection] of wanted)
      if (!followed.has(key)) followed.set(key, followPrimary(connection, refresh));
    for (const server of servers) await record(server);
  }

  function refresh(): Promise<void> {
    return readServers().catch((err: unknown) => log.debug({ err }, 'could not read the servers to follow'));
  }

  await refresh();
  const timer = setInterval(refresh, READ_SERVERS_EVERY_MS).unref();
  return () => {
    stopped = true;
    clearInterval(timer);
    for (const stop of followed.values()) stop();
  };
}
