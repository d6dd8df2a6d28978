import type { Servers } from '../../../engine/servers.js';
import { CLUSTER_ADDRESS, CLUSTER_SUPERUSER } from '../../../servers/cluster-host.js';
import { localServers } from '../../../servers/server-folder.js';
import { MAX_CONNECTIONS, Mysqld } from './mysqld.js';
import { backendBudget } from './requirements.js';

export const local: Servers['local'] = {
  defaults: {
    address: { host: CLUSTER_ADDRESS, port: 0, sslmode: 'disable' },
    superuser: CLUSTER_SUPERUSER,
    maintenance_database: '',
    max_backends: backendBudget(MAX_CONNECTIONS),
  },
  ...localServers(Mysqld, 'mysql-'),
};
