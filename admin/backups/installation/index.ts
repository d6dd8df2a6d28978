/** Brings back an installation's databases, once its catalog is loaded. Safe to repeat; it only reads the store. */

import { SetupError } from '../../../shared/errors.js';
import type { Runtime } from '../../../shared/runtime.js';
import type { Store } from '../../backup-store/store.js';
import { allEngines } from '../../engine.js';
import { stopClusters } from '../../servers/local.js';
import type { Services } from '../../services.js';
import { adoptStore, forgetAbsent } from './adopt.js';
import { restoreDatabases } from './databases.js';
import type { Report } from './report.js';
import { settleCatalog } from './settle.js';
import { keepSurvivors } from './survivors.js';

type RestoreContext = Pick<Services, 'signal' | 'applicationName'>;

export async function restoreInstallation(
  runtime: Runtime,
  context: RestoreContext,
  store: Store,
  report: Report,
): Promise<void> {
  const services = offlineServices(runtime, context);
  const { catalog } = services;
  try {
    await settleCatalog(catalog, services.homeId);
    const present = await adoptStore(catalog, store, report);
    await keepSurvivors(services, report);
    await restoreDatabases(services, store, report);
    if (report.obstacles.length > 0) {
      const list = report.obstacles.map((obstacle) => `\n  ${obstacle}`).join('');
      throw new SetupError(`The restore is not finished. Mend these, and run it again; it goes on from here.${list}`);
    }
    await catalog.transaction().execute(async (transaction) => {
      await forgetAbsent(transaction, store, present);
      await transaction.deleteFrom('moves').execute();
      await transaction.updateTable('routes').set({ held: false }).where('held', '=', true).execute();
      await transaction.deleteFrom('unfinished_restore').execute();
    });
  } finally {
    for (const { servers } of allEngines()) await servers.disconnect(services);
    await stopClusters(services);
  }
}

/** No port is open during a restore. */
function offlineServices(runtime: Runtime, context: RestoreContext): Services {
  return {
    ...runtime,
    ...context,
    checkpoint: () => context.signal.throwIfAborted(),
    gateway: {
      connect: () => Promise.reject(new Error('There is no proxy during a restore.')),
      engineOf: async () => undefined,
    },
    operatorToken: '',
    caPem: () => '',
  };
}
