/** Dedicated clusters on this node's host. */
import { readdir } from 'node:fs/promises';
import pMap from 'p-map';
import type { LocalServer, Servers } from '../../../engine/servers.js';
import { isUuid } from '../../../http/fields.js';
import { CLUSTER_ADDRESS, CLUSTER_SUPERUSER, clusterHost } from '../../../servers/cluster-host.js';
import { Cluster } from './cluster.js';
import { backendBudget } from './inspect.js';

const MAX_CONNECTIONS = 200;
const STOPS_AT_ONCE = 4;

export const local: Servers['local'] = {
  defaults: {
    address: { host: CLUSTER_ADDRESS, port: 0, sslmode: 'disable' },
    superuser: CLUSTER_SUPERUSER,
    maintenance_database: 'postgres',
    max_backends: backendBudget({ maxConnections: MAX_CONNECTIONS, reservedConnections: 3 }, { isFirst: false }),
  },

  async open(services, serverId): Promise<LocalServer> {
    const cluster = new Cluster(await clusterHost(services), serverId);
    // A failing archive must not fill the disk.
    const settings = { max_connections: MAX_CONNECTIONS, max_slot_wal_keep_size: `${services.config.walKeepMb}MB` };
    return {
      create: (password) => cluster.create(password),
      async start(preferredPort): Promise<number> {
        if (!cluster.exists) throw new Error(`The cluster is missing from ${cluster.folder}.`);
        return cluster.start(preferredPort, settings);
      },
      runningPort: () => cluster.runningPort(),
      destroy: () => cluster.destroy(),
    };
  },

  async stopAll(services): Promise<void> {
    const host = await clusterHost(services);
    const stop = (name: string): Promise<void> =>
      new Cluster(host, name).stop().catch((err: unknown) => services.log.error({ err }, 'a cluster did not stop'));
    await pMap((await readdir(host.folder)).filter(isUuid), stop, { concurrency: STOPS_AT_ONCE });
  },
};
