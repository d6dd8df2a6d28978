/** A local Redis server is this small program. It runs a process for each database, and outlives a killed node. */
import { createReadStream, existsSync } from 'node:fs';
import { readdir, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { mapLimited } from '../../../../shared/concurrency.js';
import { readIfPresent, replaceFile } from '../../../../shared/files.js';
import { hashToken } from '../../../../shared/secrets/tokens.js';
import { writtenByNewer } from '../../../backup-store/encryption.js';
import type { Bytes } from '../../../engine/dumps.js';
import { makeClusterFolder, writeClusterFile } from '../../../servers/cluster-host.js';
import { Follower } from './follower.js';
import { Log } from './log.js';
import { DatabaseProcess, type ProcessHost, pidIn, superuserOf } from './process.js';

const FORMAT = 1;
const STOPS_AT_ONCE = 32;

export interface KeeperSettings extends ProcessHost {
  /** Its server's. */
  id: string;
  password: string;
  host: string;
  port: number;
  idleMs: number;
  logFile: string;
}

/** A database exists once this is in its folder. */
export interface DatabaseRecord {
  /** With which a proxy asks for it, in hex. Absent once it is fenced for good. */
  key?: string;
  /** It stays up, and its writes are logged for recovery. */
  logged: boolean;
}

interface Database extends DatabaseRecord {
  process: DatabaseProcess;
  follower?: Follower;
}

export const databasesIn = (folder: string): string => join(folder, 'databases');

export class Keeper {
  readonly databases = new Map<string, Database>();
  readonly #log: Log;
  /** Touched while the keeper runs, and removed when it stops. So the next can tell from when the log has a gap. */
  readonly #heartbeat: string;
  readonly #startedAt = `${process.pid} ${new Date().toISOString()}`;

  constructor(
    private readonly folder: string,
    private readonly settings: KeeperSettings,
  ) {
    this.#log = new Log(join(folder, 'log'));
    this.#heartbeat = join(folder, 'heartbeat');
  }

  async start(): Promise<void> {
    const lostAt = existsSync(this.#heartbeat) ? (await stat(this.#heartbeat)).mtimeMs : undefined;
    for (const name of await readdir(databasesIn(this.folder))) {
      const text = await readIfPresent(join(this.#folderOf(name), 'database.json'));
      if (!text) continue;
      const { format, ...record } = JSON.parse(text);
      if (format > FORMAT) throw writtenByNewer();
      if (record.logged && lostAt) this.#log.append({ kind: 'gap', name, time: lostAt });
      const { process } = this.#add(name, record);
      if (await pidIn(process.folder)) process.wake(this.settings.idleMs).catch(console.error);
    }
    await this.beat();
  }

  beat(): Promise<void> {
    return writeFile(this.#heartbeat, '');
  }

  async stop(): Promise<void> {
    await mapLimited([...this.databases.values()], STOPS_AT_ONCE, async ({ process, follower }) => {
      follower?.stop();
      await process.end('SIGTERM');
    });
    await rm(this.#heartbeat, { force: true });
  }

  /** What the superuser may ask. */
  readonly requests = {
    identify: (names: string[]) => ({
      systemId: this.settings.id,
      startedAt: this.#startedAt,
      standby: false,
      missing: names.filter((name) => !this.databases.has(name)),
    }),
    list: (runningOnly: boolean) =>
      [...this.databases].filter(([, { process }]) => !runningOnly || process.running).map(([name]) => name),
    measure: (names: string[]) => Promise.all(names.map((name) => this.databases.get(name)?.process.bytes() ?? null)),

    create: async (name: string, record: DatabaseRecord) => {
      const [folder, superuser] = [this.#folderOf(name), superuserOf(this.settings.password, name)];
      // No one logs in as `default`, but without its rights Valkey drops each transaction as it reads its file at a start.
      const users = `user default off ~* &* +@all\nuser ${superuser.user} on #${hashToken(superuser.password)} ~* &* +@all\n`;
      await makeClusterFolder(this.settings, folder);
      await writeClusterFile(this.settings, join(folder, 'users.acl'), users, 'wx');
      await this.#record(name, record);
      await this.#add(name, record).follower?.catchUp();
    },
    /** From now on only the superuser reaches these. */
    fence: async (names: string[]) => {
      for (const name of names) {
        const database = this.databases.get(name);
        if (!database?.key) continue;
        database.follower?.stop();
        await database.process.end('SIGTERM');
        await this.#record(name, { logged: false });
        this.#add(name, { logged: false });
      }
    },
    sync: async (name: string) => this.databases.get(name)?.process.sync(),
    drop: async (name: string) => {
      const database = this.databases.get(name);
      database?.follower?.stop();
      await database?.process.end('SIGKILL');
      await rm(join(this.#folderOf(name), 'database.json'), { force: true });
      this.databases.delete(name);
      await rm(this.#folderOf(name), { recursive: true, force: true, maxRetries: 5 });
    },

    position: () => ({ segment: this.#log.segment, snapshot: this.#log.position }),
    holds: (segment: number) => this.#log.holds(segment),
    releaseBefore: (segment: number) => this.#log.releaseBefore(segment),
    mark: async () => {
      const time = Date.now();
      await Promise.all([...this.databases.values()].map(({ follower }) => follower?.catchUp()));
      this.#log.rotate();
      return { time, endSegment: this.#log.segment, snapshot: this.#log.position };
    },
  };

  /** What it may ask for as bytes. */
  readonly streams = {
    segment: (segment: number): Bytes => createReadStream(this.#log.fileOf(segment)),
    base: (): Bytes => baseOf([...this.databases.values()]),
  };

  #record(name: string, record: DatabaseRecord): Promise<void> {
    return replaceFile(join(this.#folderOf(name), 'database.json'), JSON.stringify({ format: FORMAT, ...record }));
  }

  #add(name: string, record: DatabaseRecord): Database {
    const process = new DatabaseProcess(this.settings, this.#folderOf(name), superuserOf(this.settings.password, name));
    const database = {
      ...record,
      process,
      follower: record.logged ? new Follower(name, process, this.#log) : undefined,
    };
    this.databases.set(name, database);
    return database;
  }

  #folderOf(name: string): string {
    if (!/^\w+$/.test(name)) throw new Error('That is not the name of a database.');
    return join(databasesIn(this.folder), name);
  }
}

async function* baseOf(databases: Database[]): AsyncGenerator<Buffer> {
  for (const { follower } of databases) yield* follower?.base() ?? [];
}
