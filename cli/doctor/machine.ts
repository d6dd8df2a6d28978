/** What a node needs of the machine that it runs on. */
import { existsSync } from 'node:fs';
import { stat, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import type { Config } from '../../shared/config/config.js';
import { bytesText } from '../terminal/output.js';
import { skip, type Verdict, warn } from './finding.js';

const LOW_DISK_BYTES = 2 ** 30;
const SECRET_FILES = ['master.key', 'operator.token', 'embedded.json'];

export async function checkDataDir({ dataDir }: Config): Promise<Verdict> {
  if (!existsSync(dataDir)) return skip(`${dataDir} does not exist yet`);
  for (const path of SECRET_FILES.map((name) => join(dataDir, name)).filter(existsSync)) {
    if ((await stat(path)).mode & 0o077) throw new Error(`Others can read ${path}; give it mode 600.`);
  }
  const { bavail, bsize } = await statfs(dataDir);
  const room = `${dataDir}, ${bytesText(bavail * bsize)} free`;
  return bavail * bsize < LOW_DISK_BYTES ? warn(`${room}; make room before the databases need it`) : room;
}
