/** What a node needs of the machine that it runs on. */
import { existsSync } from 'node:fs';
import { stat, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { findPrograms, foldersOf } from '../../admin/engines/postgres/servers/programs.js';
import type { Config } from '../../shared/config/config.js';
import { bytesText } from '../terminal/output.js';
import { skip, type Verdict, warn } from './finding.js';

const LOW_DISK_BYTES = 2 ** 30;
const PROGRAMS = ['postgres', 'pg_ctl', 'psql', 'pg_dump', 'pg_restore', 'pg_basebackup', 'pg_receivewal'];
const SECRET_FILES = ['master.key', 'operator.token', 'embedded.json'];

export function checkPrograms({ pgBin }: Config): Verdict {
  const installations = pgBin ? foldersOf(pgBin).map((folder) => findPrograms(folder)) : [findPrograms(undefined)];
  for (const { folder } of installations) {
    const missing = PROGRAMS.filter((name) => !existsSync(join(folder, name)));
    if (missing.length > 0)
      throw new Error(`${folder} lacks ${missing.join(', ')}; install PostgreSQL's client programs.`);
  }
  return installations.map(({ major, folder }) => `version ${major}, in ${folder}`).join('; ');
}

export async function checkDataDir({ dataDir }: Config): Promise<Verdict> {
  if (!existsSync(dataDir)) return skip(`${dataDir} does not exist yet`);
  for (const path of SECRET_FILES.map((name) => join(dataDir, name)).filter(existsSync)) {
    if ((await stat(path)).mode & 0o077) throw new Error(`Others can read ${path}; give it mode 600.`);
  }
  const { bavail, bsize } = await statfs(dataDir);
  const room = `${dataDir}, ${bytesText(bavail * bsize)} free`;
  return bavail * bsize < LOW_DISK_BYTES ? warn(`${room}; make room before the databases need it`) : room;
}
