/** A short-lived cluster in which PostgreSQL replays WAL onto a base backup. No client ever reaches it. */

import { readdir, readFile, rm, truncate, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { connectClient } from '../../../../shared/catalog/catalog.js';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import type { Database } from '../../../../shared/catalog/tables/core.js';
import { findPrograms } from '../../../../shared/engines/postgres/programs.js';
import type { Bytes } from '../../../engine/dumps.js';
import type { Replay, Segment } from '../../../engine/recovery.js';
import {
  CLUSTER_ADDRESS,
  giveToClusterUser,
  makeClusterFolder,
  openClusterHost,
} from '../../../servers/cluster-host.js';
import { nodeState, type Services } from '../../../services.js';
import { dumpLogin } from '../dumps/dump.js';
import { throwAsEngineError } from '../errors.js';
import { runProgram } from '../servers/client-program.js';
import { Cluster } from '../servers/cluster.js';
import { loginOf } from '../servers/connections.js';
import { clientConfig } from '../servers/server-url.js';
import { unpackSegment } from './wal-files.js';
import { segmentName, type WalStream } from './wal-source.js';

const PREFIX = 'replay-';
const POLL_MS = 50;
const LOGGED_CHARS = 4_000;

/** In place of the server's own files, which may name its certificates, its libraries or an archive of its owner's. */
const OWN_FILES = {
  'postgresql.conf': "include 'tenantry.conf'\n",
  'postgresql.auto.conf': '',
  'pg_hba.conf': `host all all ${CLUSTER_ADDRESS}/32 scram-sha-256\n`,
  'pg_ident.conf': '',
  'recovery.signal': '',
};

const SETTINGS = {
  // Without an archive to ask, PostgreSQL reads what lies in pg_wal.
  restore_command: 'exit 1',
  recovery_target_action: 'promote',
  recovery_target_timeline: 'current',
  hot_standby: 'off',
  fsync: 'off',
  autovacuum: 'off',
  // A subscription of a move from that time must not come back to life.
  max_logical_replication_workers: 0,
  max_prepared_transactions: 100,
};

const hosts = nodeState(({ config, homeId }) => openClusterHost(config, homeId));

type PastDatabase = Pick<Database, 'name' | 'sealed_secret'>;

export class ReplayCluster implements Replay {
  #port = 0;

  private constructor(
    private readonly services: Services,
    private readonly cluster: Cluster,
    private readonly stream: WalStream,
  ) {}

  static async open(services: Services, name: string, stream: WalStream): Promise<ReplayCluster> {
    const cluster = new Cluster(await hosts(services), PREFIX + name);
    await cluster.destroy();
    return new ReplayCluster(services, cluster, stream);
  }

  static async list(services: Services): Promise<Map<string, Cluster>> {
    const host = await hosts(services);
    const folders = (await readdir(host.folder)).filter((folder) => folder.startsWith(PREFIX));
    return new Map(folders.map((folder) => [folder.slice(PREFIX.length), new Cluster(host, folder)]));
  }

  async unpack(baseBackup: Bytes): Promise<void> {
    const { host, folder, dataFolder } = this.cluster;
    // WAL can be replayed only by the version that wrote it.
    const programs = { ...findPrograms(host.config.pgBin, this.stream.major), folder: '' };
    for (const path of [folder, dataFolder]) await makeClusterFolder(host, path);
    const args = ['-xzf', '-', '-C', dataFolder];
    await runProgram(this.services, { programs, name: 'tar', args, input: baseBackup, user: host.user });
    await rm(join(dataFolder, 'standby.signal'), { force: true });
    for (const [name, text] of Object.entries(OWN_FILES)) await this.#write(name, text);
  }

  /** The zeros that were left off its end take no room on the disk either. */
  async addSegment({ segment, content }: Segment): Promise<void> {
    this.services.checkpoint();
    const path = await this.#write(join('pg_wal', segmentName(this.stream, segment)), await unpackSegment(content));
    await truncate(path, this.stream.segment_bytes);
  }

  /** Resolves once it has reached the target, or without one the end of its WAL, and takes connections. */
  async replay(target: string | undefined): Promise<void> {
    const recovery_target_time = target?.replace('T', ' ').replace('Z', '+00') ?? '';
    try {
      this.#port = await this.cluster.start(undefined, { ...SETTINGS, recovery_target_time });
      while (!(await this.#isReady())) await sleep(POLL_MS, undefined, { signal: this.services.signal });
    } catch (cause) {
      const said = (await readFile(this.cluster.logFile, 'utf8').catch(() => '')).slice(-LOGGED_CHARS);
      this.services.log.warn({ said }, 'a replay failed');
      throw new Error("PostgreSQL could not replay the archive; the operator's log says why.", { cause });
    }
  }

  dump(database: PastDatabase): Bytes {
    // Replay resets what is unlogged, and can leave such a sequence without the row that pg_dump would read.
    const options = { extraArgs: ['--no-unlogged-table-data'] };
    return dumpLogin(
      this.services,
      findPrograms(this.cluster.host.config.pgBin, this.stream.major),
      this.#login(database),
      options,
    );
  }

  async lastCommit(database: PastDatabase): Promise<Date> {
    const client = await connectClient(clientConfig(this.#login(database))).catch(throwAsEngineError);
    const reached = client.query('SELECT pg_last_xact_replay_timestamp() AS time');
    return (await reached.finally(() => client.end())).rows[0].time;
  }

  destroy(): Promise<void> {
    return this.cluster.destroy();
  }

  async #isReady(): Promise<boolean> {
    const status = (await readFile(join(this.cluster.dataFolder, 'postmaster.pid'), 'utf8')).split('\n')[7];
    if (!(await this.cluster.runningPort())) throw new Error('PostgreSQL has stopped.');
    return status?.trim() === 'ready';
  }

  #login(database: PastDatabase): ServerLogin {
    const address = { host: CLUSTER_ADDRESS, port: this.#port, sslmode: 'disable' } as const;
    return loginOf(this.services, { ...database, server: { address } });
  }

  async #write(name: string, content: string | Buffer): Promise<string> {
    const path = join(this.cluster.dataFolder, name);
    // It may have come as a link to a file of the server's.
    await rm(path, { force: true });
    await writeFile(path, content, { mode: 0o600 });
    await giveToClusterUser(this.cluster.host, path);
    return path;
  }
}
