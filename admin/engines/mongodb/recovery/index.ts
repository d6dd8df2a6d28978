import type { Recovery } from '../../../engine/recovery.js';
import { withEngineErrors } from '../errors.js';
import { NO_RECOVERY, servers } from '../servers/index.js';
import { withOplogSource } from './oplog-source.js';
import { ReplayServer } from './replay-server.js';

export const recovery: Recovery = withEngineErrors<Recovery>({
  baseFile: (firstSegment) => `base/${firstSegment}.gz`,
  segmentFile: (_stream, segment) => `oplog/${String(segment).padStart(10, '0')}.gz`,
  withLogSource: withOplogSource,
  findObstacle: ({ config }) => (servers.isInstalled(config) ? undefined : NO_RECOVERY),
  openReplay: ReplayServer.open,
  listReplays: ReplayServer.list,
});
