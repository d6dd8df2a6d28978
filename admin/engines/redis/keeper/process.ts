import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { open, readdir, readFile, rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import PQueue from 'p-queue';
import pTimeout from 'p-timeout';
import { findProgram } from '../../../../shared/engines/redis/programs.js';
import { dial } from '../../../../shared/engines/redis/reach.js';
import { codeOf } from '../../../../shared/errors.js';
import { readIfPresent } from '../../../../shared/files.js';
import { hmac } from '../../../../shared/secrets/tokens.js';
import {
  CLUSTER_ADDRESS,
  CLUSTER_SUPERUSER,
  type ClusterHost,
  freePort,
  runsWith,
  writeClusterFile,
} from '../../../servers/cluster-host.js';
import { type Client, type Credentials, logIn } from '../protocol/client.js';

const START_TRIES = 3;
const LOOK_EVERY_MS = 1_000;
const MEASURE_PATIENCE_MS = 500;
const STOP_PATIENCE_MS = 5_000;
const SCRIPT_PATIENCE_MS = 30_000;
/** What a script may take on top of twice the database's limit. */
const SCRIPT_MEMORY_BYTES = 512 * 2 ** 20;
/** No limit of the server's binds its cache of scripts, and clients load again what that lacks. */
const SCRIPT_CACHE_BYTES = 128 * 2 ** 20;

const SETTINGS = `
bind ${CLUSTER_ADDRESS}
databases 1
aclfile users.acl
sanitize-dump-payload yes
pidfile server.pid
logfile server.log
loglevel warning
set-proc-title no
oom-score-adj yes
maxmemory-policy noeviction
busy-reply-threshold 1000
save ""
appendonly yes
auto-aof-rewrite-min-size 16mb
# With everysec, a reply may leave before its write while a sync is under way. The keeper syncs the file.
appendfsync no
repl-diskless-sync yes
repl-diskless-sync-delay 0
repl-backlog-size 64kb
repl-ping-replica-period 2000000000
`;

export interface ProcessHost extends Pick<ClusterHost, 'user'> {
  redisBin: string | undefined;
}

export interface Running {
  port: number;
  pid: number;
  client: Client;
}

/** Each process has its own password, so a caller cannot land in another that has taken over a port. */
export function superuserOf(serverPassword: string, name: string): Credentials {
  return { user: CLUSTER_SUPERUSER, password: hmac(serverPassword, name).toString('hex') };
}

/** The process in a database's folder. It outlives a killed keeper, and the next one adopts it. */
export async function pidIn(folder: string): Promise<number | undefined> {
  const pid = Number(await readIfPresent(join(folder, 'server.pid')));
  return pid && (await runsWith(pid, join(folder, 'server.conf'))) ? pid : undefined;
}

export async function endProcess(folder: string, signal: NodeJS.Signals): Promise<void> {
  const pid = await pidIn(folder);
  if (!pid) return;
  const send = (name: NodeJS.Signals): void => {
    try {
      process.kill(pid, name);
    } catch (error) {
      if (codeOf(error) !== 'ESRCH') throw error;
    }
  };
  send(signal);
  // A script keeps it from stopping. What it has acknowledged is in its file.
  const timer = setTimeout(send, STOP_PATIENCE_MS, 'SIGKILL');
  while (await runsWith(pid, join(folder, 'server.conf'))) await sleep(10);
  clearTimeout(timer);
}

/** One database's server process: started when asked for, watched while it runs, and stopped when idle. */
export class DatabaseProcess {
  running: Running | undefined;
  #bytes: number | undefined;
  #lingerMs = 0;
  #usedAt = 0;
  #borrowers = 0;
  #ended = false;
  readonly #turns = new PQueue({ concurrency: 1 });

  constructor(
    private readonly host: ProcessHost,
    readonly folder: string,
    readonly superuser: Credentials,
  ) {}

  /** It then stays up for `lingerMs` after its last connection. */
  wake(lingerMs: number): Promise<Running> {
    return this.#turns.add(async () => {
      if (this.#ended) throw new Error('The database is closed.');
      if (!this.running) {
        this.running = await this.#start();
        this.#lingerMs = 0;
        void this.#watch(this.running);
      }
      this.#lingerMs = Math.max(this.#lingerMs, lingerMs);
      this.#usedAt = performance.now();
      return this.running;
    });
  }

  /** Wakes it for a caller that has yet to connect. However long `use` takes, the process is not idle meanwhile. */
  async lend(lingerMs: number, use: (running: Running) => Promise<void>): Promise<void> {
    this.#borrowers++;
    try {
      await use(await this.wake(lingerMs));
    } finally {
      this.#borrowers--;
      this.#usedAt = performance.now();
    }
  }

  /** For good. */
  async end(signal: NodeJS.Signals): Promise<void> {
    this.#ended = true;
    // One that is loading or frozen would keep its turn.
    await endProcess(this.folder, signal);
    await this.#turns.add(() => endProcess(this.folder, signal));
  }

  /** Of memory that its data takes, or took when it last answered. */
  async bytes(): Promise<number> {
    const asked = this.running?.client.info('memory').catch(() => undefined);
    const info = asked && (await pTimeout(asked, { milliseconds: MEASURE_PATIENCE_MS, message: false }));
    if (info) this.#bytes = Number(info.used_memory_dataset);
    return this.#bytes ?? Number((await readIfPresent(join(this.folder, 'bytes'))) ?? 0);
  }

  async #start(): Promise<Running> {
    for (let tries = 0; tries < START_TRIES && !this.#ended; tries++) {
      const adopted = await pidIn(this.folder);
      const { pid, port, lives } = adopted ? await this.#adopt(adopted) : await this.#launch();
      for (let waited = 0; await lives(); await sleep(Math.min(1 + waited++ / 10, 50))) {
        const client = await this.#logIn(port).catch(() => undefined);
        if (client) return { pid, port, client };
      }
    }
    throw new Error("The database's process did not start; its server.log says why.");
  }

  async #adopt(pid: number): Promise<{ pid: number; port: number; lives(): unknown }> {
    const port = Number(/^port (\d+)/.exec(await readFile(join(this.folder, 'server.conf'), 'utf8'))?.[1]);
    return { pid, port, lives: () => pidIn(this.folder) };
  }

  async #launch(): Promise<{ pid: number; port: number; lives(): unknown }> {
    const program = findProgram(this.host.redisBin, 'server');
    if (!program) throw new Error('valkey-server was not found; run `tenantry engines install redis`.');
    const [port, file, log] = [await freePort(), join(this.folder, 'server.conf'), join(this.folder, 'server.log')];
    await Promise.all([
      writeClusterFile(this.host, file, `port ${port}${SETTINGS}`),
      rename(log, `${log}.1`).catch(() => {}),
    ]);
    const child = spawn(program, [file], {
      ...this.host.user,
      cwd: this.folder,
      env: { LC_ALL: 'C' },
      stdio: 'ignore',
    });
    await once(child, 'spawn');
    return { pid: child.pid as number, port, lives: () => child.exitCode === null && !child.signalCode };
  }

  async #logIn(port: number): Promise<Client> {
    const socket = await dial({ host: CLUSTER_ADDRESS, port, sslmode: 'disable' });
    const client = await logIn(socket, this.superuser);
    await client.call('PING').catch((error: unknown) => {
      // One that runs a script is ready, and its clients may want to end that.
      if (codeOf(error) === 'BUSY') return;
      socket.destroy();
      throw error;
    });
    return client;
  }

  async #watch(running: Running): Promise<void> {
    const { client, pid } = running;
    client.socket.once('close', () => {
      if (this.running === running) this.running = undefined;
    });
    let last: Record<string, string> = {};
    let answeredAt = performance.now();
    while (this.running === running) {
      try {
        const askedAt = performance.now();
        const info = await client.info('clients', 'memory', 'persistence', 'replication');
        if (info.aof_current_size !== last.aof_current_size) await this.sync();
        [last, answeredAt, this.#bytes] = [info, performance.now(), Number(info.used_memory_dataset)];
        if (Number(info.connected_clients) + Number(info.connected_slaves) > 1) this.#usedAt = performance.now();
        const scriptBytes = Number(info.used_memory_scripts_eval) + Number(info.used_memory_vm_eval);
        if (scriptBytes > SCRIPT_CACHE_BYTES) await client.call('SCRIPT', 'FLUSH');
        await this.#turns.add(() => this.#stopIfIdle(askedAt));
      } catch (error) {
        const mostBytes =
          2 * Math.max(Number(last.maxmemory ?? 0), Number(last.used_memory ?? 0)) + SCRIPT_MEMORY_BYTES;
        const overdue = performance.now() - answeredAt > SCRIPT_PATIENCE_MS;
        if (codeOf(error) === 'BUSY' && (overdue || (await residentBytes(pid)) > mostBytes))
          await this.#endScript(client);
        await this.sync().catch(() => {});
      }
      await sleep(LOOK_EVERY_MS);
    }
  }

  /** A client may have come since they were counted, so later time does not count as idle. */
  async #stopIfIdle(countedAt: number): Promise<void> {
    if (this.#ended || this.#borrowers > 0 || countedAt - this.#usedAt < this.#lingerMs) return;
    this.running = undefined;
    await endProcess(this.folder, 'SIGTERM');
    await writeFile(join(this.folder, 'bytes'), String(this.#bytes));
  }

  /** A script that has written cannot be stopped. Its writes are not in the file, so a new process begins without them. */
  async #endScript(client: Client): Promise<void> {
    await Promise.any([client.call('SCRIPT', 'KILL'), client.call('FUNCTION', 'KILL')]).catch(
      (error: AggregateError) =>
        error.errors.some((one) => codeOf(one) === 'UNKILLABLE') ? endProcess(this.folder, 'SIGKILL') : undefined,
    );
  }

  async sync(): Promise<void> {
    const folder = join(this.folder, 'appendonlydir');
    for (const name of (await readdir(folder)).filter((file) => file.endsWith('.incr.aof'))) {
      const file = await open(join(folder, name), 'r');
      await file.datasync().finally(() => file.close());
    }
  }
}

/** 0 where there is no /proc. */
async function residentBytes(pid: number): Promise<number> {
  const status = await readFile(`/proc/${pid}/status`, 'utf8').catch(() => '');
  return 1024 * Number(/^VmRSS:\s*(\d+)/m.exec(status)?.[1] ?? 0);
}
