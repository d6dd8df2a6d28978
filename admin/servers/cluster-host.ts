import { execFile, execFileSync, spawnSync } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { chown, mkdir, readFile, writeFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import type { Config } from '../../shared/config/config.js';
import { SetupError } from '../../shared/errors.js';
import { readOrCreate } from '../../shared/files.js';
import { nodeState } from '../services.js';

export const CLUSTER_SUPERUSER = 'tenantry';
export const CLUSTER_ADDRESS = '127.0.0.1';

const FALLBACK_PARENT = '/var/lib/tenantry';
/** Below the range that the system gives to outgoing connections. */
const PORTS: [number, number] = [20_000, 30_000];

/** Where this node keeps its clusters, and who runs them. */
export interface ClusterHost {
  folder: string;
  config: Config;
  /** Set when this process is root, as which database servers refuse to run. */
  user: SystemUser | undefined;
}

type WithUser = Pick<ClusterHost, 'user'>;

interface SystemUser {
  uid: number;
  gid: number;
}

export async function openClusterHost(config: Config, homeId: string): Promise<ClusterHost> {
  const user = process.getuid?.() === 0 ? unprivilegedUser() : undefined;
  // A data directory under /root is out of the user's reach, and a parent's mode is not ours to loosen.
  const choose = (): string => (!user || canEnter(user, config.dataDir) ? 'clusters' : join(FALLBACK_PARENT, homeId));
  const recorded = await readOrCreate(join(config.dataDir, 'clusters.path'), () => `${choose()}\n`);
  const host = { folder: resolve(config.dataDir, recorded.trim()), config, user };
  await mkdir(host.folder, { recursive: true, mode: 0o711 });
  if (user && !canEnter(user, host.folder)) {
    throw new SetupError(
      `User ${user.uid}, who runs the database servers, cannot reach ${host.folder}; move the data directory.`,
    );
  }
  return host;
}

export const clusterHost = nodeState(({ config, homeId }) => openClusterHost(config, homeId));

/** Makes a folder that only the clusters' user can enter. */
export async function makeClusterFolder(host: WithUser, folder: string): Promise<void> {
  await mkdir(folder, { recursive: true, mode: 0o700 });
  await giveToClusterUser(host, folder);
}

export async function giveToClusterUser({ user }: WithUser, path: string): Promise<void> {
  if (user) await chown(path, user.uid, user.gid);
}

/** Writes a file that only the clusters' user can read. */
export async function writeClusterFile(host: WithUser, path: string, text: string, flag = 'w'): Promise<void> {
  await writeFile(path, text, { mode: 0o600, flag });
  await giveToClusterUser(host, path);
}

/** Whether a process runs with that argument: its id alone may have been reused. */
export async function runsWith(pid: number, argument: string): Promise<boolean> {
  if (process.platform === 'linux') {
    const commandLine = await readFile(`/proc/${pid}/cmdline`, 'utf8').catch(() => '');
    return commandLine.split('\0').includes(argument);
  }
  const listing = await promisify(execFile)('ps', ['-o', 'command=', '-p', String(pid)]).catch(() => undefined);
  return listing?.stdout.includes(argument) ?? false;
}

export async function freePort(preferred?: number): Promise<number> {
  const port = preferred ?? randomInt(...PORTS);
  const free = await new Promise<boolean>((resolve) => {
    const probe = createServer().once('error', () => resolve(false));
    probe.listen(port, CLUSTER_ADDRESS, () => probe.close(() => resolve(true)));
  });
  return free ? port : freePort();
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
