/** Dedicated clusters on this node's host. */
import type { Servers } from '../../../engine/servers.js';
import { CLUSTER_ADDRESS, CLUSTER_SUPERUSER } from '../../../servers/cluster-host.js';
import { localServers } from '../../../servers/server-folder.js';
import { Cluster } from './cluster.js';
import { backendBudget } from './inspect.js';

const MAX_CONNECTIONS = 200;

export const local: Servers['local'] = {
  defaults: {
    address: { host: CLUSTER_ADDRESS, port: 0, sslmode: 'disable' },
    superuser: CLUSTER_SUPERUSER,
    maintenance_database: 'postgres',
    max_backends: backendBudget({ maxConnections: MAX_CONNECTIONS, reservedConnections: 3 }, { isFirst: false }),
  },
  ...localServers(Cluster, '', ({ config }) => ({
    max_connections: MAX_CONNECTIONS,
    // A failing archive must not fill the disk.
    max_slot_wal_keep_size: `${config.walKeepMb}MB`,
  })),
};
