import type { Recovery } from '../../../engine/recovery.js';
import { withEngineErrors } from '../errors.js';
import { servers } from '../servers/index.js';
import { withBinlogSource } from './binlog-source.js';
import { ReplayServer } from './replay-server.js';

const NO_PROGRAMS =
  "Recovery needs MySQL's programs on the admin node; the operator must run `tenantry engines install mysql`.";

export const recovery: Recovery = withEngineErrors<Recovery>({
  baseFile: (firstSegment) => `base/${firstSegment}.gz`,
  segmentFile: (_stream, segment) => `binlog/${String(segment).padStart(10, '0')}.gz`,
  withLogSource: withBinlogSource,
  findObstacle: ({ config }) => (servers.isInstalled(config) ? undefined : NO_PROGRAMS),
  openReplay: ReplayServer.open,
  listReplays: ReplayServer.list,
});
