import { execFileSync, spawnSync } from 'node:child_process';
import { chown, mkdir } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import type { Config } from '../../../../shared/config/config.js';
import { SetupError } from '../../../../shared/errors.js';
import { readOrCreate } from '../../../../shared/files.js';

const FALLBACK_PARENT = '/var/lib/tenantry';

/** Where this node keeps its clusters, and who runs them. */
export interface ClusterHost {
  folder: string;
  pgBin: string | undefined;
  /** Set when this process is root, as which PostgreSQL refuses to run. */
  user: SystemUser | undefined;
}

interface SystemUser {
  uid: number;
  gid: number;
}

export async function openClusterHost(config: Config, homeId: string): Promise<ClusterHost> {
  const user = process.getuid?.() === 0 ? unprivilegedUser() : undefined;
  // A data directory under /root is out of the user's reach, and a parent's mode is not ours to loosen.
  const choose = (): string => (!user || canEnter(user, config.dataDir) ? 'clusters' : join(FALLBACK_PARENT, homeId));
  const recorded = await readOrCreate(join(config.dataDir, 'clusters.path'), () => `${choose()}\n`);
  const host = { folder: resolve(config.dataDir, recorded.trim()), pgBin: config.pgBin, user };
  await mkdir(host.folder, { recursive: true, mode: 0o711 });
  if (user && !canEnter(user, host.folder)) {
    throw new SetupError(
      `User ${user.uid}, who runs PostgreSQL, cannot reach ${host.folder}; move the data directory.`,
    );
  }
  return host;
}

/** Makes a folder that only the clusters' user can enter. */
export async function makeClusterFolder(host: ClusterHost, folder: string): Promise<void> {
  await mkdir(folder, { recursive: true, mode: 0o700 });
  await giveToClusterUser(host, folder);
}

export async function giveToClusterUser({ user }: ClusterHost, path: string): Promise<void> {
  if (user) await chown(path, user.uid, user.gid);
}

function canEnter(user: SystemUser, folder: string): boolean {
  return spawnSync('test', ['-x', folder], { ...user, cwd: '/' }).status === 0;
}

function unprivilegedUser(): SystemUser {
  const name = ['postgres', 'nobody'].find((candidate) => spawnSync('id', [candidate]).status === 0);
  if (!name)
    throw new SetupError('PostgreSQL cannot run as root; add a user named postgres, or start as another user.');
  const id = (flag: string): number => Number(execFileSync('id', [flag, name], { encoding: 'utf8' }));
  return { uid: id('-u'), gid: id('-g') };
}
