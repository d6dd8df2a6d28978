import { type Connection, connectClient } from '../../../../shared/catalog/catalog.js';
import { tlsOptions } from '../../../../shared/catalog/server-address.js';
import type { Server } from '../../../../shared/catalog/tables/core.js';
import type { Runtime } from '../../../../shared/runtime.js';
import type { Vault } from '../../../../shared/secrets/vault.js';

// The age and the role rule out a process id that has since gone to someone else.
const TERMINATE = `
  SELECT pg_terminate_backend(pid) FROM pg_stat_activity
  WHERE pid = ANY ($1) AND backend_start < now() - make_interval(secs => $2) AND usename ~ '_(read|write|admin)$'`;

export function superuserConnection(vault: Vault, server: Server): Connection {
  return {
    host: server.address.host,
    port: server.address.port,
    cluster: server.address.hosts && server.address,
    ssl: tlsOptions(server.address),
    user: server.superuser,
    password: vault.decrypt(server.sealed_password),
    database: server.maintenance_database,
    query_timeout: 5_000,
  };
}

export async function endAbandonedBackends(
  { vault }: Runtime,
  server: Server,
  pids: number[],
  silentSeconds: number,
): Promise<void> {
  const client = await connectClient(superuserConnection(vault, server));
  try {
    await client.query(TERMINATE, [pids, silentSeconds]);
  } finally {
    await client.end();
  }
}
