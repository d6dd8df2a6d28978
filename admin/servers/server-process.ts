import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { clauseOf, codeOf, SetupError } from '../../shared/errors.js';
import { readIfPresent } from '../../shared/files.js';
import { freePort, runsWith } from './cluster-host.js';
import { ServerFolder, type StopMode } from './server-folder.js';

const START_TRIES = 2;
/** Recovery after a crash may take this long. */
const START_PATIENCE_MS = 600_000;
const POLL_MS = 20;

export interface Launch {
  path: string;
  args: string[];
  /** Only what it needs: a server's environment is no place for Tenantry's secrets. */
  env?: NodeJS.ProcessEnv;
}

/** A server that is one detached process, which the next node adopts. To run it as this node's user, give a host without one. */
export abstract class ServerProcess<Settings = never> extends ServerFolder<Settings> {
  /** Its id and port, written at its launch. A server's own such file may come too late to keep a second one away. */
  readonly #pidFile = join(this.folder, `${this.program}.pid`);

  /** One of its arguments, which no other process has. */
  protected abstract readonly mark: string;
  /** Writes its settings, and says how to run it. */
  protected abstract prepare(port: number, settings?: Settings): Promise<Launch>;
  /** Asked until it says yes, whether the process is new or adopted. */
  protected abstract isReady(port: number): Promise<boolean>;

  async start(preferredPort?: number, settings?: Settings): Promise<number> {
    for (let tries = 0; tries < START_TRIES; tries++) {
      const running = await this.runningPort();
      const port = running ?? (await freePort(preferredPort));
      const child = running ? undefined : await this.#launch(port, settings);
      const lives = async (): Promise<unknown> =>
        child ? child.exitCode === null && !child.signalCode : this.#running();
      for (const deadline = performance.now() + START_PATIENCE_MS; await lives(); await sleep(POLL_MS)) {
        if (performance.now() > deadline) throw this.didNotStart();
        if (await this.isReady(port)) return port;
      }
    }
    throw this.didNotStart();
  }

  async stop(mode: StopMode = 'fast'): Promise<void> {
    const running = await this.#running();
    if (!running) return;
    try {
      process.kill(running.pid, mode === 'fast' ? 'SIGTERM' : 'SIGKILL');
    } catch (error) {
      if (codeOf(error) !== 'ESRCH') throw error;
    }
    while (await runsWith(running.pid, this.mark)) await sleep(POLL_MS);
  }

  async runningPort(): Promise<number | undefined> {
    return (await this.#running())?.port;
  }

  protected async spawn({ path, args, env }: Launch): Promise<ChildProcess> {
    const child = spawn(path, args, {
      ...this.host.user,
      cwd: '/',
      env: { PATH: process.env.PATH, LC_ALL: 'C', ...env },
      stdio: 'ignore',
      detached: true,
    });
    await once(child, 'spawn').catch((error: unknown) => {
      throw new SetupError(`The user who runs the database servers cannot run ${this.program}: ${clauseOf(error)}.`);
    });
    return child;
  }

  protected didNotStart(): SetupError {
    return new SetupError(`${this.program} did not start; ${this.logFile} says why.`);
  }

  async #running(): Promise<{ pid: number; port?: number } | undefined> {
    const [pid, port] = (await readIfPresent(this.#pidFile))?.split('\n').map(Number) ?? [];
    return pid && (await runsWith(pid, this.mark)) ? { pid, port } : undefined;
  }

  async #launch(port: number, settings?: Settings): Promise<ChildProcess> {
    const server = await this.spawn(await this.prepare(port, settings));
    writeFileSync(this.#pidFile, `${server.pid}\n${port}\n`);
    server.unref();
    return server;
  }
}
