import { readdir } from 'node:fs/promises';
import type { LocalServer, Servers } from '../../../engine/servers.js';
import { CLUSTER_ADDRESS, CLUSTER_SUPERUSER, clusterHost } from '../../../servers/cluster-host.js';
import { MAX_CONNECTIONS, Mysqld } from './mysqld.js';
import { backendBudget } from './requirements.js';

const FOLDER_PREFIX = 'mysql-';

export const local: Servers['local'] = {
  defaults: {
    address: { host: CLUSTER_ADDRESS, port: 0, sslmode: 'disable' },
    superuser: CLUSTER_SUPERUSER,
    maintenance_database: '',
    max_backends: backendBudget(MAX_CONNECTIONS),
  },

  async open(services, serverId): Promise<LocalServer> {
    const mysqld = new Mysqld(await clusterHost(services), FOLDER_PREFIX + serverId);
    return {
      create: (password) => mysqld.create(password),
      async start(preferredPort): Promise<number> {
        if (!mysqld.exists) throw new Error(`The server's data is missing from ${mysqld.folder}.`);
        return mysqld.start(preferredPort);
      },
      runningPort: () => mysqld.runningPort(),
      destroy: () => mysqld.destroy(),
    };
  },

  async stopAll(services): Promise<void> {
    const host = await clusterHost(services);
    const stop = (name: string): Promise<void> =>
      new Mysqld(host, name).stop().catch((err: unknown) => services.log.error({ err }, 'a MySQL server did not stop'));
    await Promise.all((await readdir(host.folder)).filter((name) => name.startsWith(FOLDER_PREFIX)).map(stop));
  },
};
