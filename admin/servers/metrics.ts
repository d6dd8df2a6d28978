import { statfs } from 'node:fs/promises';
import { sql } from 'kysely';
import { Gauge } from 'prom-client';
import { catalogGauge } from '../jobs/catalog-gauge.js';
import type { Services } from '../services.js';

const UNREACHABLE = {
  tenantry_servers_unreachable: {
    help: 'Servers that are down, hang, refuse our login or have lost their databases, unless they have been evacuated',
    query: sql<{ kind: string; value: number }>`
      SELECT kind, count(id) AS value FROM unnest(ARRAY['shared', 'dedicated']) kind
      LEFT JOIN (SELECT id, kind FROM servers WHERE NOT reachable
        AND (evacuated_at IS NULL OR id IN (SELECT server_id FROM databases))) lost USING (kind)
      GROUP BY kind`,
  },
  tenantry_databases_unreachable: {
    help: "Tenants', workspaces' and branches' databases that are on such a server",
    query: sql<{ kind: string; value: number }>`
      SELECT kind, count(id) AS value FROM unnest(ARRAY['tenant', 'workspace', 'branch']) kind
      LEFT JOIN (SELECT routes.id, routes.kind FROM servers JOIN databases ON server_id = servers.id
        JOIN routes ON database_id = databases.id WHERE NOT reachable) lost USING (kind)
      GROUP BY kind`,
  },
};

export function registerMetrics(services: Services): void {
  for (const [name, { help, query }] of Object.entries(UNREACHABLE)) catalogGauge(services, name, help, query);
  const sizes = sql<{ value: number }>`SELECT servers.id AS server, coalesce(sum(size_bytes), 0)::float8 AS value
    FROM servers LEFT JOIN databases ON servers.id = server_id WHERE servers.kind = 'shared' GROUP BY servers.id`;
  catalogGauge(services, 'tenantry_server_database_bytes', 'The size of all databases on a shared server', sizes, [
    'server',
  ]);
  diskGauge(services, 'tenantry_disk_free_bytes', "Room left on the disk of this node's data directory", 'bavail');
  diskGauge(services, 'tenantry_disk_size_bytes', "The size of the disk of this node's data directory", 'blocks');
}

function diskGauge({ config, metrics }: Services, name: string, help: string, blocks: 'bavail' | 'blocks'): void {
  new Gauge({
    name,
    help,
    registers: [metrics],
    async collect(): Promise<void> {
      const disk = await statfs(config.dataDir).catch(() => undefined);
      this.set(disk ? disk[blocks] * disk.bsize : 0);
    },
  });
}
