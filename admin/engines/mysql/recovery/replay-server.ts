/** A short-lived server that loads a base backup, and applies the binary log as its relay log. No client ever reaches it. */

import { createReadStream } from 'node:fs';
import { stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Connection } from 'mysql2/promise';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import { account, loginName } from '../../../../shared/engines/mysql/roles.js';
import { randomHex } from '../../../../shared/secrets/tokens.js';
import { decompress } from '../../../backup-store/compression.js';
import { ByteReader } from '../../../backup-store/frames.js';
import type { Bytes } from '../../../engine/dumps.js';
import type { ArchivedDatabase, Replay, Segment } from '../../../engine/recovery.js';
import {
  CLUSTER_ADDRESS,
  CLUSTER_SUPERUSER,
  clusterHost,
  giveToClusterUser,
  writeClusterFile,
} from '../../../servers/cluster-host.js';
import { listFolders } from '../../../servers/server-folder.js';
import type { Services } from '../../../services.js';
import { commitTimeOf, EVENT, endOf, HEADER_BYTES, lengthOf, readStatement, typeOf } from '../binlog/events.js';
import { isBefore } from '../binlog/stream.js';
import { grantTarget, OWNER } from '../databases/grants.js';
import { withDumpReader } from '../dumps/format.js';
import { fill } from '../dumps/restore.js';
import { dumpOf } from '../dumps/snapshot.js';
import { throwAsEngineError } from '../errors.js';
import { quoteName } from '../quote.js';
import { connect, cut, rows } from '../servers/connections.js';
import { Mysqld } from '../servers/mysqld.js';
import type { BaseHeader } from './base.js';
import { inChunks } from './binlog-source.js';

const PREFIX = 'mysql-replay-';
const RELAY_LOG = 'relay.000001';
const MAGIC = Buffer.from('\xfebin', 'latin1');
const POLL_MS = 20;

const SETTINGS = {
  // It then takes transactions with a GTID or without.
  gtid_mode: 'OFF_PERMISSIVE',
  skip_replica_start: 'ON',
  log_replica_updates: 'OFF',
  replica_parallel_workers: 0,
  max_allowed_packet: '1G',
  sync_binlog: 0,
  innodb_flush_log_at_trx_commit: 0,
  innodb_doublewrite: 'OFF',
  performance_schema: 'OFF',
};

interface ReplicaStatus {
  Relay_Log_File: string;
  Relay_Log_Pos: number;
  Last_SQL_Errno: number;
}

export class ReplayServer implements Replay {
  readonly #password = randomHex(16);
  #port = 0;
  #base?: BaseHeader;
  readonly #segments: number[] = [];
  /** The databases that the log makes. */
  readonly #made = new Set<string>();
  #lastCommitMs = 0;

  private constructor(
    private readonly services: Services,
    private readonly mysqld: Mysqld,
  ) {}

  static async open(services: Services, name: string): Promise<ReplayServer> {
    const mysqld = new Mysqld(await clusterHost(services), PREFIX + name);
    await mysqld.destroy();
    return new ReplayServer(services, mysqld);
  }

  static list(services: Services): Promise<Map<string, Mysqld>> {
    return listFolders(services, Mysqld, PREFIX);
  }

  async unpack(baseBackup: Bytes): Promise<void> {
    await this.mysqld.create(this.#password);
    this.#port = await this.mysqld.start(undefined, SETTINGS);
    await withDumpReader(baseBackup, async (reader) => {
      this.#base = await reader.header<BaseHeader>();
      for (const name of this.#base.databases)
        await fill(this.services, await this.#create(name), await reader.contents());
    }).catch(throwAsEngineError);
  }

  async addSegment({ segment, content }: Segment): Promise<void> {
    this.services.checkpoint();
    await writeFile(this.#pathOf(segment), content, { mode: 0o600 });
    this.#segments.push(segment);
  }

  async replay(target: string | undefined): Promise<void> {
    const { host, dataFolder } = this.mysqld;
    const path = join(dataFolder, RELAY_LOG);
    await writeFile(path, inChunks(this.#relayEvents(target ? microsecondsOf(target) : Number.POSITIVE_INFINITY)), {
      mode: 0o600,
    });
    const { size } = await stat(path);
    if (size === MAGIC.length) return;
    await giveToClusterUser(host, path);
    await writeClusterFile(host, join(dataFolder, 'relay.index'), `./${RELAY_LOG}\n`);
    await this.#asSuperuser(async (superuser) => {
      for (const name of this.#made) await this.#createOwner(superuser, name);
      // It needs a source's name, and never dials it: only the thread that applies is started.
      await superuser.query(`CHANGE REPLICATION SOURCE TO SOURCE_HOST = 'archive.invalid',
        RELAY_LOG_FILE = './${RELAY_LOG}', RELAY_LOG_POS = ${MAGIC.length}`);
      // The log's account statements may name the operator's logins, which this server lacks.
      await superuser.query(`CHANGE REPLICATION FILTER REPLICATE_WILD_IGNORE_TABLE = ('mysql.%'),
        REPLICATE_IGNORE_DB = (${this.#base?.others.map(quoteName)})`);
      await superuser.query('START REPLICA SQL_THREAD');
      for (;;) {
        const [status] = await rows<ReplicaStatus>(superuser, 'SHOW REPLICA STATUS');
        if (status?.Last_SQL_Errno !== 0) {
          this.services.log.warn({ errno: status?.Last_SQL_Errno, at: status?.Relay_Log_Pos }, 'a replay failed');
          throw new Error(`MySQL could not replay the archive: it stopped with error ${status?.Last_SQL_Errno}.`);
        }
        if (status.Relay_Log_File !== RELAY_LOG || status.Relay_Log_Pos >= size) return;
        await sleep(POLL_MS, undefined, { signal: this.services.signal });
      }
    });
  }

  dump({ name }: Pick<ArchivedDatabase, 'name'>): Bytes {
    return dumpOf(this.services, this.#login(CLUSTER_SUPERUSER, name));
  }

  async lastCommit({ name }: Pick<ArchivedDatabase, 'name'>): Promise<Date> {
    await this.#asSuperuser((superuser) => superuser.query(`USE ${quoteName(name)}`));
    return new Date(this.#lastCommitMs);
  }

  destroy(): Promise<void> {
    return this.mysqld.destroy();
  }

  /** The transactions after the base backup's place, up to the first that was committed after `until`. */
  async *#relayEvents(until: number): AsyncGenerator<Buffer> {
    const { position } = this.#base as BaseHeader;
    yield MAGIC;
    // Held back, since the applier reports its place only at the end of a transaction.
    let heading: Buffer[] = [];
    let begun = false;
    for (const file of this.#segments.sort((a, b) => a - b)) {
      let offset = 0;
      for await (const event of eventsIn(this.#pathOf(file))) {
        const type = typeOf(event);
        offset = endOf(event, offset);
        if (type === EVENT.rotate) heading = begun ? [event] : [];
        if (type === EVENT.format || type === EVENT.previousGtids) heading.push(event);
        if (!isBefore(position, { file, offset }) || FILE_EVENTS.includes(type)) continue;
        if (type === EVENT.gtid || type === EVENT.anonymousGtid) {
          if (commitTimeOf(event) > until) return;
          this.#lastCommitMs = commitTimeOf(event) / 1000;
        }
        const statement = type === EVENT.query ? readStatement(event, 0) : undefined;
        if (statement?.sql.startsWith('CREATE DATABASE')) this.#made.add(statement.database);
        begun = true;
        yield* heading.splice(0);
        yield event;
      }
    }
  }

  /** Resolves to its owner's login. */
  async #create(name: string): Promise<ServerLogin> {
    await this.#asSuperuser(async (superuser) => {
      await superuser.query(`CREATE DATABASE ${quoteName(name)}`);
      await this.#createOwner(superuser, name);
    });
    return this.#login(loginName(name, 'owner'), name);
  }

  /** A view can be made on another only if that one's definer exists. */
  async #createOwner(superuser: Connection, name: string): Promise<void> {
    await superuser.query(`CREATE USER IF NOT EXISTS ${account(name, 'owner')} IDENTIFIED BY '${this.#password}'`);
    await superuser.query(`GRANT ${OWNER} ON ${await grantTarget(superuser, name)} TO ${account(name, 'owner')}`);
  }

  async #asSuperuser(work: (superuser: Connection) => Promise<unknown>): Promise<void> {
    const superuser = await connect(this.services, this.#login(CLUSTER_SUPERUSER, ''));
    await work(superuser)
      .catch(throwAsEngineError)
      .finally(() => cut(superuser));
  }

  #login(user: string, database: string): ServerLogin {
    return {
      address: { host: CLUSTER_ADDRESS, port: this.#port, sslmode: 'disable' },
      user,
      password: this.#password,
      database,
    };
  }

  #pathOf(segment: number): string {
    return join(this.mysqld.folder, `segment-${segment}.gz`);
  }
}

/** These tell of a file, not of a transaction. */
const FILE_EVENTS = [EVENT.format, EVENT.previousGtids, EVENT.rotate, EVENT.stop];

async function* eventsIn(path: string): AsyncGenerator<Buffer> {
  const reader = new ByteReader(decompress(createReadStream(path)));
  try {
    for (let header = await reader.read(HEADER_BYTES); header; header = await reader.read(HEADER_BYTES)) {
      const body = await reader.read(lengthOf(header) - HEADER_BYTES);
      if (!body) throw new Error('A file of the archive ends early.');
      yield Buffer.concat([header, body]);
    }
  } finally {
    await reader.close();
  }
}

function microsecondsOf(time: string): number {
  const [, fraction = ''] = /\.(\d+)/.exec(time) ?? [];
  return Date.parse(time.replace(/\.\d+/, '')) * 1000 + Number(fraction.padEnd(6, '0'));
}
