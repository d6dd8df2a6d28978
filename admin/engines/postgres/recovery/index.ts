import { rm } from 'node:fs/promises';
import type { Recovery } from '../../../engine/recovery.js';
import type { Subject } from '../../../subject.js';
import { withEngineErrors } from '../errors.js';
import { recoveryObstacle } from '../servers/try-programs.js';
import { ReplayCluster } from './replay-cluster.js';
import { segmentName, spoolFolder, type WalStream, withWalSource } from './wal-source.js';

export const recovery: Recovery = withEngineErrors<Recovery>({
  baseFile: (firstSegment) => `base/${firstSegment}.tar.gz`,
  segmentFile: (stream: WalStream, segment) => `wal/${segmentName(stream, segment)}.gz`,
  withLogSource: withWalSource,
  findObstacle: (services, { stream }) => (stream ? recoveryObstacle(services, stream.major) : undefined),
  openReplay: ReplayCluster.open,
  listReplays: ReplayCluster.list,
});

export const archiving: Subject = {
  name: 'Archiving',
  start: ({ config }) => rm(spoolFolder(config), { recursive: true, force: true, maxRetries: 5 }),
};
