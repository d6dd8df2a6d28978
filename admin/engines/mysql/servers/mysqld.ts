import { type ChildProcess, spawn } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { rename, rm } from 'node:fs/promises';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { findProgram } from '../../../../shared/engines/mysql/programs.js';
import { codeOf, messageOf, SetupError } from '../../../../shared/errors.js';
import { readIfPresent, readOrCreate } from '../../../../shared/files.js';
import {
  CLUSTER_ADDRESS,
  CLUSTER_SUPERUSER,
  type ClusterHost,
  freePort,
  makeClusterFolder,
  runsWith,
  writeClusterFile,
} from '../../../servers/cluster-host.js';
import { quoteText } from '../quote.js';

export const MAX_CONNECTIONS = 200;

const START_TRIES = 2;
/** Recovery after a crash may take this long. */
const START_PATIENCE_MS = 600_000;
const GREETING_PATIENCE_MS = 1_000;
const POLL_MS = 20;

export type MysqldSettings = Record<string, string | number>;

const BASE_SETTINGS: MysqldSettings = {
  bind_address: CLUSTER_ADDRESS,
  socket: '',
  mysqlx: 'OFF',
  skip_name_resolve: 'ON',
  max_connections: MAX_CONNECTIONS,
  max_allowed_packet: '1G',
  max_prepared_stmt_count: 1_048_576,
  local_infile: 'ON',
  default_time_zone: '+00:00',
  // Some builds default to utf8mb3, and some drivers follow the server.
  character_set_server: 'utf8mb4',
  secure_file_priv: 'NULL',
  event_scheduler: 'OFF',
  // `_` in a grant is then no wildcard.
  partial_revokes: 'ON',
  // Live moves and recovery read the binary log, which holds rows by default.
  log_bin: 'binlog',
  relay_log: 'relay',
  binlog_expire_logs_seconds: 3 * 86_400,
  // Otherwise only a superuser may make a trigger or a function. With rows in the log, neither is run again.
  log_bin_trust_function_creators: 'ON',
  // It is on for sessions' variables and locks. Its statistics would take 200 MB.
  performance_schema_digests_size: 0,
  performance_schema_error_size: 0,
  performance_schema_accounts_size: 0,
  performance_schema_hosts_size: 0,
  performance_schema_users_size: 0,
  performance_schema_events_stages_history_long_size: 0,
  performance_schema_events_statements_history_long_size: 0,
  performance_schema_events_transactions_history_long_size: 0,
  performance_schema_events_waits_history_long_size: 0,
  performance_schema_consumer_events_statements_history: 'OFF',
  performance_schema_consumer_events_transactions_history: 'OFF',
  performance_schema_consumer_statements_digest: 'OFF',
};

/** A MySQL server on this host. It outlives a killed node, and the next one adopts it. */
export class Mysqld {
  readonly folder: string;
  readonly dataFolder: string;
  readonly logFile: string;
  readonly #settingsFile: string;
  /** Written at its launch. The server's own appears only after recovery, too late to keep a second one away. */
  readonly #pidFile: string;
  /** Makes the superuser at the first start, before any client is let in. */
  readonly #firstStartFile: string;

  constructor(
    readonly host: ClusterHost,
    name: string,
  ) {
    this.folder = join(host.folder, name);
    this.dataFolder = join(this.folder, 'data');
    this.logFile = join(this.folder, 'mysqld.log');
    this.#settingsFile = join(this.folder, 'my.cnf');
    this.#pidFile = join(this.folder, 'mysqld.pid');
    this.#firstStartFile = join(this.folder, 'first-start.sql');
  }

  get exists(): boolean {
    return existsSync(this.dataFolder);
  }

  /** Does nothing if it exists. It appears whole or not at all. */
  async create(password: string): Promise<void> {
    if (this.exists) return;
    await rm(this.folder, { recursive: true, force: true, maxRetries: 5 });
    await makeClusterFolder(this.host, this.folder);
    const superuser = `'${CLUSTER_SUPERUSER}'@'%'`;
    const statements = [
      'SET sql_log_bin = 0',
      `CREATE USER IF NOT EXISTS ${superuser} IDENTIFIED BY ${quoteText(password)}`,
      `GRANT ALL ON *.* TO ${superuser} WITH GRANT OPTION`,
      "DROP USER IF EXISTS 'root'@'localhost'",
    ];
    await writeClusterFile(this.host, this.#firstStartFile, `${statements.join(';\n')};\n`);
    const draft = join(this.folder, `draft-${process.pid}`);
    const initialising = await this.#spawn([
      '--no-defaults',
      '--initialize-insecure',
      `--datadir=${draft}`,
      `--log-error=${this.logFile}`,
    ]);
    if ((await once(initialising, 'exit'))[0] !== 0) throw this.#didNotStart();
    await rename(draft, this.dataFolder);
  }

  /** Starts it unless it runs, and resolves to its port: the preferred one, or if that is taken, another. */
  async start(preferredPort?: number, settings: MysqldSettings = {}): Promise<number> {
    for (let tries = 0; tries < START_TRIES; tries++) {
      const running = await this.runningPort();
      const port = running ?? (await freePort(preferredPort));
      const child = running ? undefined : await this.#launch(port, settings);
      const lives = async (): Promise<unknown> => (child ? child.exitCode === null && !child.signalCode : this.#pid());
      for (const deadline = performance.now() + START_PATIENCE_MS; await lives(); await sleep(POLL_MS)) {
        if (performance.now() > deadline) throw this.#didNotStart();
        if (!(await greets(port))) continue;
        await rm(this.#firstStartFile, { force: true });
        return port;
      }
    }
    throw this.#didNotStart();
  }

  async stop(mode: 'fast' | 'immediate' = 'fast'): Promise<void> {
    const pid = await this.#pid();
    if (!pid) return;
    try {
      process.kill(pid, mode === 'fast' ? 'SIGTERM' : 'SIGKILL');
    } catch (error) {
      if (codeOf(error) !== 'ESRCH') throw error;
    }
    while (await this.#runsAs(pid)) await sleep(POLL_MS);
  }

  async destroy(): Promise<void> {
    await this.stop('immediate');
    await rm(this.folder, { recursive: true, force: true, maxRetries: 5 });
  }

  async #pid(): Promise<number | undefined> {
    const pid = Number(await readIfPresent(this.#pidFile));
    return pid && (await this.#runsAs(pid)) ? pid : undefined;
  }

  async runningPort(): Promise<number | undefined> {
    if (!(await this.#pid())) return undefined;
    return Number(/^port="(\d+)"$/m.exec((await readIfPresent(this.#settingsFile)) ?? '')?.[1]);
  }

  #runsAs(pid: number): Promise<boolean> {
    return runsWith(pid, `--defaults-file=${this.#settingsFile}`);
  }

  async #writeSettings(given: MysqldSettings): Promise<void> {
    // Replication takes two servers with the same id for one.
    const serverId = await readOrCreate(join(this.folder, 'server-id'), () => String(randomInt(2, 2 ** 32)));
    const settings = {
      ...BASE_SETTINGS,
      server_id: serverId,
      datadir: this.dataFolder,
      log_error: this.logFile,
      pid_file: 'ready.pid',
      ...(existsSync(this.#firstStartFile) && { init_file: this.#firstStartFile }),
      ...given,
    };
    const lines = Object.entries(settings).map(
      ([name, value]) => `${name}="${String(value).replace(/["\\]/g, '\\$&')}"\n`,
    );
    const heading = '# Written at every start. Use SET PERSIST for settings of your own.\n[mysqld]\n';
    await writeClusterFile(this.host, this.#settingsFile, heading + lines.join(''));
  }

  async #launch(port: number, settings: MysqldSettings): Promise<ChildProcess> {
    await this.#writeSettings({ ...settings, port });
    const server = await this.#spawn([`--defaults-file=${this.#settingsFile}`]);
    writeFileSync(this.#pidFile, `${server.pid}\n`);
    server.unref();
    return server;
  }

  async #spawn(args: string[]): Promise<ChildProcess> {
    const folder = findProgram(this.host.config.mysqlBin, 'mysqld');
    if (!folder)
      throw new SetupError('mysqld was not found; run `tenantry engines install mysql`, or check TENANTRY_MYSQL_BIN.');
    // Only what it needs: the server's environment is no place for Tenantry's secrets.
    const env = { PATH: process.env.PATH, LC_ALL: 'C' };
    const child = spawn(join(folder, 'mysqld'), args, {
      ...this.host.user,
      cwd: '/',
      env,
      stdio: 'ignore',
      detached: true,
    });
    await once(child, 'spawn').catch((error: unknown) => {
      throw new SetupError(`The user who runs the database servers cannot run mysqld: ${messageOf(error)}.`);
    });
    return child;
  }

  #didNotStart(): SetupError {
    return new SetupError(`MySQL did not start; ${this.logFile} says why.`);
  }
}

/** It listens early, but greets only once it serves. */
async function greets(port: number): Promise<boolean> {
  const socket = connect(port, CLUSTER_ADDRESS).on('error', () => {});
  try {
    await once(socket, 'data', { signal: AbortSignal.timeout(GREETING_PATIENCE_MS) });
    return true;
  } catch {
    return false;
  } finally {
    socket.destroy();
  }
}
