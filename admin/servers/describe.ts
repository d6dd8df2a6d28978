import { sql } from 'kysely';
import { z } from 'zod';
import type { Catalog } from '../../shared/catalog/catalog.js';
import { listHosts } from '../../shared/catalog/server-address.js';
import { OUTAGES, SERVER_CAPABILITIES, type Server, type ServerCapability } from '../../shared/catalog/tables/core.js';
import { engineOf } from '../engine.js';
import { timestamp } from '../http/fields.js';

const contents = z.object({
  tenants: z.number(),
  workspaces: z.number(),
  branches: z.number(),
  size_bytes: z.number(),
  last_error: z.string().nullable().describe('Why a database could not be moved off it'),
});
type Contents = z.infer<typeof contents>;

export const serverReply = contents.extend({
  id: z.string(),
  engine: z.string().describe('A name from GET /engines'),
  kind: z.enum(['shared', 'dedicated']),
  provider: z.enum(['embedded', 'local', 'registered']),
  region: z.string(),
  status: z.enum(['starting', 'active', 'draining', 'drained', 'removing']),
  reachable: z.boolean(),
  outage: z.enum(OUTAGES).nullable().describe('Why it is not reachable'),
  evacuated_at: timestamp.nullable(),
  fenced: z.boolean().describe('Whether it has come back since its evacuation, and takes no writes'),
  holds_catalog: z.boolean(),
  capabilities: z
    .array(z.enum(SERVER_CAPABILITIES))
    .describe('What it can hold and do. `workspaces` are those with a blueprint'),
  host: z.string(),
  port: z.number(),
  hosts: z.array(z.string()).describe('All that its URL lists, each with its port. `host` and `port` are the primary'),
  sslmode: z.string(),
  max_backends: z.number(),
  created_at: timestamp,
});
export type ServerReply = z.infer<typeof serverReply>;

const EMPTY: Contents = { tenants: 0, workspaces: 0, branches: 0, size_bytes: 0, last_error: null };

export async function describeServers(catalog: Catalog, servers: Server[]): Promise<ServerReply[]> {
  // A move counts until it has cleaned up after itself.
  const { rows } = await sql<Contents & { server_id: string }>`
    SELECT server_id,
      count(DISTINCT owner_id) FILTER (WHERE kind = 'tenant') AS tenants,
      count(DISTINCT owner_id) FILTER (WHERE kind = 'workspace') AS workspaces,
      count(DISTINCT owner_id) FILTER (WHERE kind = 'branch') AS branches,
      coalesce(sum(size_bytes), 0)::bigint AS size_bytes, max(reason) AS last_error
    FROM databases LEFT JOIN failed_moves ON database_id = id
    WHERE server_id = ANY(${servers.map(({ id }) => id)})
      AND (id IN (SELECT database_id FROM routes) OR id IN (SELECT source_id FROM moves))
    GROUP BY server_id`.execute(catalog);
  const found = new Map(rows.map(({ server_id, ...held }) => [server_id, held]));
  return servers.map((server) => {
    const { id, engine, kind, provider, region, reachable, outage, evacuated_at, fenced, holds_catalog } = server;
    const { host, port, sslmode } = server.address;
    const { max_backends, created_at } = server;
    const status = server.status === 'draining' && !found.has(id) ? 'drained' : server.status;
    return {
      ...{ id, engine, kind, provider, region },
      status,
      capabilities: capabilitiesOf(server),
      hosts: listHosts(server.address),
      ...{ reachable, outage, evacuated_at, fenced, holds_catalog, host, port, sslmode, max_backends },
      ...(found.get(id) ?? EMPTY),
      created_at,
    };
  });
}

function capabilitiesOf(server: Server): ServerCapability[] {
  const archives = server.kind === 'dedicated' && engineOf(server).recovery !== undefined;
  const beyondItsKind = { recovery: !archives, workspaces: server.kind !== 'shared' } as Record<string, boolean>;
  return SERVER_CAPABILITIES.filter((name) => !server.lacks.includes(name) && !beyondItsKind[name]);
}

export async function describeServer(catalog: Catalog, server: Server): Promise<ServerReply> {
  return (await describeServers(catalog, [server]))[0] as ServerReply;
}
