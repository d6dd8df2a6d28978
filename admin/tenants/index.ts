import type { Subject } from '../subject.js';
import { addDatabase } from './add-database.js';
import { registerMetrics } from './metrics.js';
import { drainServers } from './moves/drain.js';
import { moving, openingTarget } from './moves/job.js';
import { changeIsolation } from './moves/route.js';
import { provisioning } from './provision.js';
import { emptyTrash, purging } from './purge.js';
import { findReclaimable, reclaiming } from './quota.js';
import { removeDatabase, removing } from './remove-database.js';
import { getTenant, listTenants, postTenant } from './routes.js';
import { changeTenant } from './settings.js';
import { deleteTenant, restoreTenant, resumeTenant, rotateTenantPasswords, suspendTenant } from './state-routes.js';

export const tenants: Subject = {
  name: 'Tenants',
  routes: [
    postTenant,
    listTenants,
    getTenant,
    changeTenant,
    deleteTenant,
    restoreTenant,
    suspendTenant,
    resumeTenant,
    rotateTenantPasswords,
    changeIsolation,
    addDatabase,
    removeDatabase,
  ],
  jobs: [reclaiming, provisioning, purging, removing, openingTarget, moving],
  sweeps: [findReclaimable, emptyTrash, drainServers],
  start: async (services) => registerMetrics(services),
};
