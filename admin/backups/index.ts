import { SetupError } from '../../shared/errors.js';
import { archiveJob, scheduleArchiving } from '../backup-store/archive.js';
import { reportPresence } from '../backup-store/nodes.js';
import { keepOlderKeys } from '../backup-store/older-keys.js';
import { destroyStrayReplays } from '../backup-store/replay.js';
import { placeOf } from '../backup-store/store.js';
import type { Services } from '../services.js';
import type { Subject } from '../subject.js';
import { diagnose } from './diagnosis.js';
import { evacuationJob } from './evacuation/job.js';
import { evacuateServer, getEvacuation } from './evacuation/routes.js';
import { registerMetrics } from './metrics.js';
import { abandonJob, findStranded, restoreJob } from './restore/job.js';
import { recover, rollBack, undoRecovery } from './restore/routes.js';
import { removeStrayUploads } from './restore/uploads.js';
import { emptyGarbage, pruneBackups } from './retention.js';
import { backupJob } from './taking/queue.js';
import { backUpInstallation, listBackups, listInstallationBackups, postBackup } from './taking/routes.js';
import { scheduleBackups } from './taking/schedule.js';
import { verifyJob } from './verification/job.js';
import { verifyBackup } from './verification/route.js';
import { scheduleVerifications, startWaitingVerifications } from './verification/schedule.js';

export const backups: Subject = {
  name: 'Backups',
  routes: [
    evacuateServer,
    getEvacuation,
    diagnose,
    postBackup,
    listBackups,
    verifyBackup,
    rollBack,
    recover,
    undoRecovery,
    backUpInstallation,
    listInstallationBackups,
  ],
  jobs: [backupJob, verifyJob, restoreJob, abandonJob, evacuationJob, archiveJob],
  sweeps: [
    reportPresence,
    keepOlderKeys,
    scheduleBackups,
    scheduleVerifications,
    startWaitingVerifications,
    pruneBackups,
    emptyGarbage,
    findStranded,
    removeStrayUploads,
    scheduleArchiving,
    destroyStrayReplays,
  ],
  async start(services: Services): Promise<void> {
    if (await services.catalog.selectFrom('unfinished_restore').selectAll().executeTakeFirst()) {
      throw new SetupError('This installation is only partly restored; run `tenantry restore` again to finish.');
    }
    // Refuses a store whose settings are incomplete now, not at the first backup.
    placeOf(services);
    registerMetrics(services);
  },
};
