import { once } from 'node:events';
import { realpathSync, rmSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { SetupError } from '../../shared/errors.js';
import { hashToken } from '../../shared/secrets/tokens.js';

/** Claims the data directory for one half of Tenantry. The lock is a listening socket, so it ends with the process. */
export async function lockDataDir(dataDir: string, half: 'proxy' | 'admin'): Promise<void> {
  const name = `tenantry-${half}-${hashToken(realpathSync(dataDir)).slice(0, 24)}`;
  const path = process.platform === 'linux' ? `\0${name}` : `/tmp/${name}.sock`;
  if (process.platform !== 'linux' && !(await answers(path))) rmSync(path, { force: true });
  const lock = createServer((socket) => socket.destroy()).unref();
  await once(lock.listen(path), 'listening').catch(() => {
    throw new SetupError(
      `The data directory ${dataDir} is in use by another Tenantry; stop it, or set TENANTRY_DATA_DIR.`,
    );
  });
}

async function answers(path: string): Promise<boolean> {
  const socket = connect(path);
  return once(socket, 'connect')
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}
