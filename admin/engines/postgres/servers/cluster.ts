import { execFile } from 'node:child_process';
import { rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { findPrograms } from '../../../../shared/engines/postgres/programs.js';
import { messageOf, SetupError } from '../../../../shared/errors.js';
import { readIfPresent } from '../../../../shared/files.js';
import {
  CLUSTER_ADDRESS,
  CLUSTER_SUPERUSER,
  type ClusterHost,
  freePort,
  runsWith,
  writeClusterFile,
} from '../../../servers/cluster-host.js';
import { ServerFolder, type StopMode } from '../../../servers/server-folder.js';

const START_TRIES = 10;

export type ClusterSettings = Record<string, string | number>;

const BASE_SETTINGS: ClusterSettings = {
  listen_addresses: CLUSTER_ADDRESS,
  unix_socket_directories: '',
  max_connections: 200,
  // Live moves use logical replication.
  wal_level: 'logical',
  max_wal_senders: 32,
  max_replication_slots: 32,
  max_logical_replication_workers: 16,
  max_worker_processes: 24,
  // Also the least time between the starts of two subscriptions.
  wal_retrieve_retry_interval: '200ms',
  // A failed statement may hold a password.
  log_min_error_statement: 'panic',
  log_checkpoints: 'off',
};

export class Cluster extends ServerFolder<ClusterSettings> {
  constructor(host: ClusterHost, name: string) {
    super(host, name, 'postgres');
  }

  protected async initialise(draft: string, password: string): Promise<void> {
    const passwordFile = join(this.folder, 'password');
    await writeClusterFile(this.host, passwordFile, password);
    const locale = process.platform === 'darwin' ? 'en_US.UTF-8' : 'C.UTF-8';
    const login = ['-U', CLUSTER_SUPERUSER, '--auth=scram-sha-256', `--pwfile=${passwordFile}`];
    await this.run('initdb', ['-D', draft, ...login, '--encoding=UTF8', `--locale=${locale}`, '--data-checksums']);
    await writeFile(join(draft, 'postgresql.conf'), "include_if_exists = 'tenantry.conf'\n", { flag: 'a' });
    await rm(passwordFile);
  }

  /** Starts it unless it runs, and resolves to its port: the preferred one, or if that is taken and it may, another. */
  async start(preferredPort?: number, settings: ClusterSettings = {}, { onlyThere = false } = {}): Promise<number> {
    for (let tries = 1; ; tries++) {
      const running = await this.runningPort();
      if (running) return running;
      const port = await freePort(preferredPort);
      if (onlyThere && port !== preferredPort) throw new Error(`Its port ${preferredPort} is taken.`);
      await writeClusterFile(
        this.host,
        join(this.dataFolder, 'tenantry.conf'),
        settingsText({ ...BASE_SETTINGS, ...settings, port }),
      );
      await writeClusterFile(this.host, this.logFile, '', 'a');
      try {
        await this.run('pg_ctl', ['start', '-D', this.dataFolder, '-l', this.logFile, '--wait', '--timeout=600']);
        return port;
      } catch (error) {
        if (error instanceof SetupError) throw error;
        // The backends of a killed server need a moment to notice and leave.
        if (tries === START_TRIES) throw new SetupError(`PostgreSQL did not start; ${this.logFile} says why.`);
        await sleep(200 * tries);
      }
    }
  }

  async stop(mode: StopMode = 'fast'): Promise<void> {
    if (await this.runningPort()) await this.run('pg_ctl', ['stop', '-D', this.dataFolder, '-m', mode, '--wait']);
  }

  async runningPort(): Promise<number | undefined> {
    const pidFile = join(this.dataFolder, 'postmaster.pid');
    const lines = (await readIfPresent(pidFile))?.split('\n');
    if (!lines || lines.length < 4) return undefined;
    if (await runsWith(Number(lines[0]), this.dataFolder)) return Number(lines[3]);
    // PostgreSQL would take an unreaped or reused process id for a live server.
    await rm(pidFile, { force: true });
    return undefined;
  }

  /** Runs one of PostgreSQL's programs, of this cluster's version, as the cluster's user. */
  async run(program: string, args: string[], env: NodeJS.ProcessEnv = {}): Promise<string> {
    const version = await readIfPresent(join(this.dataFolder, 'PG_VERSION'));
    const { folder } = findPrograms(this.host.config.pgBin, version ? Number(version) : undefined);
    // Only what it needs: the server's environment is no place for Tenantry's secrets.
    const options = { ...this.host.user, cwd: '/', env: { PATH: process.env.PATH, LC_ALL: 'C', ...env } };
    try {
      return (await promisify(execFile)(join(folder, program), args, options)).stdout;
    } catch (error) {
      const said = (error as { stderr?: string }).stderr?.trim() || messageOf(error);
      throw new Error(`${program} failed: ${said.replaceAll('\n', ' ')}`);
    }
  }
}

function settingsText(settings: ClusterSettings): string {
  const quote = (value: string | number): string => `'${String(value).replace(/['\\]/g, '$&$&')}'`;
  const lines = Object.entries(settings).map(([name, value]) => `${name} = ${quote(value)}\n`);
  return `# Written at every start. Use ALTER SYSTEM for settings of your own.\n${lines.join('')}`;
}
