import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { connect } from 'node:net';
import { join } from 'node:path';
import { MAX_BUFFER_BYTES } from '../../../../shared/engines/mysql/buffers.js';
import { findProgram } from '../../../../shared/engines/mysql/programs.js';
import { SetupError } from '../../../../shared/errors.js';
import { readOrCreate } from '../../../../shared/files.js';
import {
  CLUSTER_ADDRESS,
  CLUSTER_SUPERUSER,
  type ClusterHost,
  writeClusterFile,
} from '../../../servers/cluster-host.js';
import { type Launch, ServerProcess } from '../../../servers/server-process.js';
import { quoteText } from '../quote.js';

export const MAX_CONNECTIONS = 200;

const GREETING_PATIENCE_MS = 1_000;

export type MysqldSettings = Record<string, string | number>;

/** The sizes that a session could otherwise set to gigabytes. A storage engine's own take no maximum. */
const BUFFERS = [
  'bulk_insert_buffer_size',
  'join_buffer_size',
  'max_heap_table_size',
  'optimizer_trace_max_mem_size',
  'preload_buffer_size',
  'query_alloc_block_size',
  'query_prealloc_size',
  'range_alloc_block_size',
  'range_optimizer_max_mem_size',
  'read_buffer_size',
  'read_rnd_buffer_size',
  'select_into_buffer_size',
  'set_operations_buffer_size',
  'sort_buffer_size',
  'tmp_table_size',
];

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
  // The proxy does not see what a routine sets. With `loose`, a version that lacks one of them still starts.
  ...Object.fromEntries(BUFFERS.map((name) => [`loose_maximum_${name}`, MAX_BUFFER_BYTES])),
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

export class Mysqld extends ServerProcess<MysqldSettings> {
  readonly #settingsFile = join(this.folder, 'my.cnf');
  /** Makes the superuser at the first start, before any client is let in. */
  readonly #firstStartFile = join(this.folder, 'first-start.sql');
  protected readonly mark = `--defaults-file=${this.#settingsFile}`;

  constructor(host: ClusterHost, name: string) {
    super(host, name, 'mysqld');
  }

  protected async initialise(draft: string, password: string): Promise<void> {
    const superuser = `'${CLUSTER_SUPERUSER}'@'%'`;
    const statements = [
      'SET sql_log_bin = 0',
      `CREATE USER IF NOT EXISTS ${superuser} IDENTIFIED BY ${quoteText(password)}`,
      `GRANT ALL ON *.* TO ${superuser} WITH GRANT OPTION`,
      "DROP USER IF EXISTS 'root'@'localhost'",
    ];
    await writeClusterFile(this.host, this.#firstStartFile, `${statements.join(';\n')};\n`);
    const args = ['--no-defaults', '--initialize-insecure', `--datadir=${draft}`, `--log-error=${this.logFile}`];
    if ((await once(await this.spawn(this.#mysqld(args)), 'exit'))[0] !== 0) throw this.didNotStart();
  }

  protected async isReady(port: number): Promise<boolean> {
    if (!(await greets(port))) return false;
    await rm(this.#firstStartFile, { force: true });
    return true;
  }

  protected async prepare(port: number, given?: MysqldSettings): Promise<Launch> {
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
      port,
    };
    const lines = Object.entries(settings).map(
      ([name, value]) => `${name}="${String(value).replace(/["\\]/g, '\\$&')}"\n`,
    );
    const heading = '# Written at every start. Use SET PERSIST for settings of your own.\n[mysqld]\n';
    await writeClusterFile(this.host, this.#settingsFile, heading + lines.join(''));
    return this.#mysqld([this.mark]);
  }

  #mysqld(args: string[]): Launch {
    const folder = findProgram(this.host.config.mysqlBin, 'mysqld');
    if (folder) return { path: join(folder, 'mysqld'), args };
    throw new SetupError('mysqld was not found; run `tenantry engines install mysql`, or check TENANTRY_MYSQL_BIN.');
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
