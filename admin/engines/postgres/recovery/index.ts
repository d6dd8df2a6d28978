import { rm } from 'node:fs/promises';
import type { Recovery } from '../../../engine/recovery.js';
import type { Subject } from '../../../subject.js';
import { withEngineErrors } from '../errors.js';
import { recoveryObstacle } from '../servers/try-programs.js';
import { archiveJob, beginArchiving, scheduleArchiving } from './archive.js';
import { destroyStrayClusters, replayTo } from './replay.js';
import { spoolFolder, stopArchiving } from './wal-source.js';

export const recovery: Recovery = withEngineErrors<Recovery>({
  beginArchiving,
  stopArchiving,
  findObstacle: (services, { stream }) => (stream ? recoveryObstacle(services, stream.major) : undefined),
  openAt: (services, { workId, archiveId, target }, work) =>
    replayTo(services, { name: workId, archiveId, target }, (past) => work((database) => past.dump(database))),
  // Named after the database, so that a run that was killed has its cluster replaced by the next.
  openLatest: (services, database, work) =>
    replayTo(services, { name: database.name, archiveId: database.archive_id }, async (past, end) => {
      const time = await past.lastCommit(database);
      // So that the tenant can be recovered to any time up to the loss.
      const reach = { next_segment: end, complete_until: new Date(time.getTime() - 1) };
      await services.catalog.updateTable('wal_archives').set(reach).where('id', '=', database.archive_id).execute();
      await work(() => past.dump(database), time);
    }),
});

export const archiving: Subject = {
  name: 'Archiving',
  jobs: [archiveJob],
  sweeps: [scheduleArchiving, destroyStrayClusters],
  start: ({ config }) => rm(spoolFolder(config), { recursive: true, force: true, maxRetries: 5 }),
};
