import pTimeout from 'p-timeout';
import { mapLimited } from '../../../../../shared/concurrency.js';
import { POSTGRES } from '../../../../../shared/engines/postgres/descriptor.js';
import { workspaceDatabase } from '../../../../blueprints/workspace-store.js';
import type { Sweep } from '../../../../jobs/job.js';
import type { Subject } from '../../../../subject.js';
import { upgradeCapture } from './install.js';

const AT_ONCE = 4;
const START_WAITS_MS = 10_000;

/** Until its turn, a workspace is captured as the release that made it did. */
const upgradeCaptures: Sweep = {
  name: 'upgrade-captures',
  everyMs: 30_000,
  async run(services) {
    const { catalog } = services;
    const outdated = await catalog
      .selectFrom('workspaces')
      .innerJoin('routes', 'routes.owner_id', 'workspaces.id')
      .select(['workspaces.id', 'workspaces.name'])
      .where('engine', '=', POSTGRES.name)
      .where('mode', '=', 'tenant')
      .where('captured', '=', false)
      .execute();
    await mapLimited(outdated, AT_ONCE, async ({ id, name }) => {
      try {
        const database = await workspaceDatabase(catalog, id);
        await upgradeCapture(services, database);
        await catalog.updateTable('routes').set({ captured: true }).where('database_id', '=', database.id).execute();
      } catch (error) {
        services.log.warn({ err: error, workspace: name }, "could not yet upgrade a workspace's capture");
      }
    });
  },
};

export const captureUpgrades: Subject = {
  name: 'Capture',
  // A server that is down must not keep the node from serving.
  start: (services) => pTimeout(upgradeCaptures.run(services), { milliseconds: START_WAITS_MS, message: false }),
  sweeps: [upgradeCaptures],
};
