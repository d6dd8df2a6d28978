/** A scratch server that keeps an archive's files, and builds a database from them when it is asked for that one. */
import { createReadStream } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { ServerLogin } from '../../../../shared/catalog/server-address.js';
import { fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import { randomHex } from '../../../../shared/secrets/tokens.js';
import { withFrames } from '../../../backup-store/frames.js';
import type { Bytes } from '../../../engine/dumps.js';
import type { ArchivedDatabase, Replay, Segment } from '../../../engine/recovery.js';
import { PermanentFailure } from '../../../jobs/job.js';
import { CLUSTER_ADDRESS, CLUSTER_SUPERUSER, clusterHost } from '../../../servers/cluster-host.js';
import { listFolders } from '../../../servers/server-folder.js';
import type { Services } from '../../../services.js';
import { type Position, positionOf } from '../dumps/clock.js';
import { readCollections } from '../dumps/collections.js';
import { fill } from '../dumps/fill.js';
import { readBatches, readContents, readHeader } from '../dumps/format.js';
import { dumpOf } from '../dumps/index.js';
import { type RawSession, withRawSession } from '../dumps/raw-session.js';
import { Applier } from '../oplog/applier.js';
import { Mongod } from '../servers/mongod.js';

const PREFIX = 'mongodb_replay-';
/** The log has what expired then. What has expired since must stay until the log has had its say. */
const SETTINGS = { parameters: { ttlMonitorEnabled: false } };

export class ReplayServer implements Replay {
  readonly #password = randomHex(24);
  #port = 0;
  readonly #segments: number[] = [];
  #untilMs = Number.POSITIVE_INFINITY;
  /** For each database that has been asked for, the time of the last entry that was replayed. */
  readonly #built = new Map<string, Promise<Date>>();

  private constructor(
    private readonly services: Services,
    private readonly mongod: Mongod,
  ) {}

  static async open(services: Services, name: string): Promise<ReplayServer> {
    const mongod = new Mongod(await clusterHost(services), PREFIX + name);
    await mongod.destroy();
    return new ReplayServer(services, mongod);
  }

  static list(services: Services): Promise<Map<string, Mongod>> {
    return listFolders(services, Mongod, PREFIX);
  }

  async unpack(baseBackup: Bytes): Promise<void> {
    await this.mongod.create(this.#password);
    await this.#keep('base', baseBackup);
  }

  async addSegment({ segment, content }: Segment): Promise<void> {
    await this.#keep(segment, content);
    this.#segments.push(segment);
  }

  async replay(target: string | undefined): Promise<void> {
    if (target) this.#untilMs = Date.parse(target);
    this.#port = await this.mongod.start(undefined, SETTINGS);
  }

  lastCommit({ name }: ArchivedDatabase): Promise<Date> {
    const built =
      this.#built.get(name) ?? withRawSession(this.services, this.#login, (session) => this.#build(session, name));
    this.#built.set(name, built);
    return built;
  }

  async *dump(database: ArchivedDatabase): Bytes {
    await this.lastCommit(database);
    yield* dumpOf(this.services, this.#login, database.name);
  }

  destroy(): Promise<void> {
    return this.mongod.destroy();
  }

  get #login(): ServerLogin {
    const address = { host: CLUSTER_ADDRESS, port: this.#port, sslmode: 'disable' } as const;
    return { address, user: CLUSTER_SUPERUSER, password: this.#password, database: 'admin' };
  }

  async #build(session: RawSession, name: string): Promise<Date> {
    const lastMs = await this.#applyLog(new Applier(session, name), await this.#restoreBase(session, name));
    // A tenant has the record of its version, if nothing else.
    if ((await readCollections(session, name)).length === 0)
      throw new PermanentFailure('The archive lacks the database at that time.');
    return new Date(lastMs);
  }

  /** Resolves to the position from which the log goes on for that database. */
  #restoreBase(session: RawSession, name: string): Promise<Position> {
    return withFrames(createReadStream(this.#pathOf('base')), async (frames) => {
      const header = await readHeader(frames);
      for (let left = header.get('databases')?.number ?? 0; left > 0; left--) {
        const contents = await readContents(frames);
        if (contents.name === name) return fill(session, name, contents).then(() => contents.position);
        for (const other of contents.collections) for await (const _ of contents.documentsOf(other));
      }
      return positionOf(header.get('position'));
    });
  }

  /** Up to the first entry that is later than the target, and not the rest of a transaction. */
  async #applyLog(applier: Applier, after: Position): Promise<number> {
    let [lastMs, insideTransaction, reached] = [0, false, false];
    const isDue = (entry: Buffer): boolean => {
      const fields = fieldsOf(entry);
      if (reached || positionOf(fields.get('ts')) <= after) return false;
      const wallMs = Number(fields.get('wall')?.value.readBigInt64LE());
      reached = wallMs > this.#untilMs && !insideTransaction;
      if (reached) return false;
      lastMs = wallMs;
      insideTransaction =
        fields.get('op')?.string === 'c' && fieldsOf(fields.get('o')?.value as Buffer).has('partialTxn');
      return true;
    };
    for (const segment of this.#segments.sort((a, b) => a - b)) {
      if (reached) break;
      await withFrames(createReadStream(this.#pathOf(segment)), async (frames) => {
        await readHeader(frames);
        for await (const entries of readBatches(frames)) await applier.apply(entries.filter(isDue));
      });
    }
    return lastMs;
  }

  #keep(file: 'base' | number, content: Bytes): Promise<void> {
    this.services.checkpoint();
    return writeFile(this.#pathOf(file), content, { mode: 0o600 });
  }

  #pathOf(file: 'base' | number): string {
    return join(this.mongod.folder, `${file}.gz`);
  }
}
