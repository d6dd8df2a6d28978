import { execFileSync } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { chmodSync, existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, statfsSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const cleanUps: (() => void)[] = [];
process.on('exit', () => {
  for (const cleanUp of cleanUps.reverse()) cleanUp();
});
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => process.exit(1));

/** Runs at exit, also after a failure or a time-out. */
export function atExit(cleanUp: () => void) {
  cleanUps.push(cleanUp);
}

/** In memory where there is room, so that commits do not wait for a disk. */
function fastParent() {
  const memory = existsSync('/dev/shm') && statfsSync('/dev/shm');
  return memory && memory.bavail * memory.bsize > 4e9 ? '/dev/shm' : tmpdir();
}

/** A folder that goes at exit, with any database server that still runs in it. */
export function scratchFolder({ onDisk = false } = {}) {
  const folder = mkdtempSync(join(onDisk ? tmpdir() : fastParent(), 'tenantry-test-'));
  chmodSync(folder, 0o755);
  atExit(() => {
    for (const pid of postmastersIn(folder)) {
      signal(pid, 'SIGCONT');
      signal(pid, 'SIGQUIT');
    }
    for (const pid of [...mysqldsIn(folder), ...mongodsIn(folder)]) signal(pid, 'SIGKILL');
    for (const pid of redisIn(folder)) signal(pid, 'SIGKILL');
    rmSync(folder, { recursive: true, force: true, maxRetries: 10 });
  });
  return folder;
}

/** The process ids of the servers that run from within a folder. */
export const postmastersIn = (folder: string) => serversIn(folder, 'postmaster.pid');
export const mongodsIn = (folder: string) => serversIn(folder, 'mongod.pid');
export const mysqldsIn = (folder: string) => serversIn(folder, 'mysqld.pid');
export const keepersIn = (folder: string) => serversIn(folder, 'keeper.pid');
export const valkeysIn = (folder: string) => serversIn(folder, 'server.pid');
export const redisIn = (folder: string) => [...keepersIn(folder), ...valkeysIn(folder)];

function serversIn(folder: string, pidFile: string): number[] {
  try {
    if (!existsSync(join(folder, pidFile))) {
      if (existsSync(join(folder, 'PG_VERSION'))) return [];
      return readdirSync(folder, { withFileTypes: true })
        .filter((entry) => entry.isDirectory() && entry.name !== 'node_modules')
        .flatMap(({ name }) => serversIn(join(folder, name), pidFile));
    }
    const pid = readFileSync(join(folder, pidFile), 'utf8').split('\n')[0];
    const command =
      process.platform === 'linux'
        ? readFileSync(`/proc/${pid}/cmdline`)
        : execFileSync('ps', ['-o', 'command=', '-p', pid], { stdio: 'pipe' });
    return command.includes(folder) ? [Number(pid)] : [];
  } catch {
    return [];
  }
}

export function signal(pid: number, name: NodeJS.Signals) {
  try {
    process.kill(pid, name);
  } catch {
    // It has ended already.
  }
}

/** A port that stays this process's until it exits, also while nothing listens on it. */
export async function reservePort(): Promise<number> {
  const port = randomInt(10_000, 20_000);
  const claim = join(tmpdir(), `tenantry-test-port-${port}`);
  try {
    mkdirSync(claim);
  } catch {
    return reservePort();
  }
  atExit(() => rmSync(claim, { recursive: true, force: true }));
  const free = await new Promise((resolve) => {
    const probe = createServer().once('error', () => resolve(false));
    probe.listen(port, () => probe.close(() => resolve(true)));
  });
  return free ? port : reservePort();
}
