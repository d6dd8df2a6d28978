import type { Subject } from '../subject.js';
import { release, retirement } from './dedicated.js';
import { dropDiscarded, findDiscarded } from './discard.js';
import { listEngines } from './list-engines.js';
import { startClusters, stopClusters, superviseClusters } from './local.js';
import { registerMetrics } from './metrics.js';
import { projectOutage } from './project-outage.js';
import { listRegions } from './regions.js';
import { registerServer } from './register.js';
import { drainServer, endDrain, getServer, listServers, removeServer } from './routes.js';
import { surveyServers } from './survey.js';
import { updateServer } from './update.js';

export const servers: Subject = {
  name: 'Servers',
  routes: [
    listEngines,
    listRegions,
    projectOutage,
    listServers,
    registerServer,
    getServer,
    updateServer,
    removeServer,
    drainServer,
    endDrain,
  ],
  jobs: [dropDiscarded, release, retirement],
  sweeps: [findDiscarded, superviseClusters, surveyServers],
  async start(services): Promise<void> {
    registerMetrics(services);
    await startClusters(services);
  },
  stop: stopClusters,
};
