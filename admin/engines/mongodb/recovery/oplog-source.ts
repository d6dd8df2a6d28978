/**
 * A dedicated server's side of point-in-time recovery. An oplog has no files, so a collection on the server records the
 * position after which each segment begins.
 */
import { setTimeout as sleep } from 'node:timers/promises';
import type { LogStream } from '../../../../shared/catalog/tables/backups.js';
import type { Server } from '../../../../shared/catalog/tables/core.js';
import { fieldsOf } from '../../../../shared/engines/mongodb/bson.js';
import { compress } from '../../../backup-store/compression.js';
import type { Bytes } from '../../../engine/dumps.js';
import type { LogSource, Mark, Segment } from '../../../engine/recovery.js';
import { type Locks, withCatalogLocks } from '../../../servers/catalog-locks.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { databases } from '../databases/index.js';
import { CONFIRMED, type Position, positionOf, tick, timestampAt } from '../dumps/clock.js';
import { batchFrames, framesOf, headerFrame } from '../dumps/format.js';
import { type RawSession, withRawSession } from '../dumps/raw-session.js';
import { takeSnapshot } from '../dumps/snapshot.js';
import { ignoring } from '../errors.js';
import { isWrittenSince, reachesBackTo, readOplog } from '../oplog/read.js';
import { commandOn, withServer } from '../servers/connections.js';
import { identify } from '../servers/probe.js';

const SEGMENTS = 'tenantry_segments';
const DUPLICATE_KEY = 11000;
/** For a recovery that is under way, or a catalog that was restored from a backup. */
const SEGMENTS_KEPT = 1_000;

interface Start {
  segment: number;
  after: Position;
}

export async function withOplogSource<Result>(
  services: Services,
  server: Server,
  work: (source: LogSource) => Promise<Result>,
): Promise<Result> {
  const { systemId } = await withServer(services, server, (client) => identify(client.db('admin'), []));
  return withCatalogLocks(services, (locks) =>
    withRawSession(services, superuserLogin(services, server), (session) =>
      work(new OplogSource(services, server, session, locks, { system_id: systemId, major: session.major })),
    ),
  );
}

class OplogSource implements LogSource {
  constructor(
    private readonly services: Services,
    private readonly server: Server,
    private readonly session: RawSession,
    private readonly locks: Locks,
    readonly stream: LogStream,
  ) {}

  tryLock(): Promise<boolean> {
    return this.locks.tryTake(`archive ${this.server.id}`);
  }

  /** With a new segment, so that the archive has nothing of an earlier tenant's. */
  begin(): Promise<number> {
    return this.#rotate();
  }

  /** Another archiver then finds no more segments. The oplog goes by its size. */
  async end(): Promise<void> {
    await this.#forget({});
  }

  async holds(segment: number): Promise<boolean> {
    const start = await this.#find({ _id: segment });
    return start !== undefined && reachesBackTo(this.session, start.after);
  }

  async releaseBefore(segment: number): Promise<void> {
    await this.#forget({ _id: { $lt: segment - SEGMENTS_KEPT } });
  }

  async currentSegment(): Promise<number> {
    return (await this.#require({})).segment;
  }

  async snapshot(): Promise<string> {
    const { segment, after } = await this.#require({});
    return (await isWrittenSince(this.session, after)) ? `${segment} and more` : String(segment);
  }

  async mark(after?: string): Promise<Mark> {
    const now = (await commandOn(this.services, this.server, 'admin', { hello: 1 })).localTime.getTime();
    const time = Math.max(now, after ? Date.parse(after) : 0) + 1;
    await sleep(time - now + 2, undefined, { signal: this.services.signal });
    const endSegment = await this.#rotate();
    return { time: new Date(time), endSegment, snapshot: String(endSegment) };
  }

  /** A header, then a dump of each of Tenantry's databases, each with a position of its own. */
  baseBackup(): Bytes {
    const { services, server, session } = this;
    async function* frames(): AsyncGenerator<Buffer> {
      const position = timestampAt(await tick(session));
      const names = await databases.list(services, server);
      yield headerFrame({ position, databases: names.length });
      for (const name of names) yield* framesOf(await takeSnapshot(session, name, { followed: true }));
    }
    return compress(frames());
  }

  async *segments(first: number, end: number): AsyncGenerator<Segment> {
    for (let segment = first; segment < end; segment++) {
      const [from, to] = [await this.#require({ _id: segment }), await this.#require({ _id: segment + 1 })];
      yield { segment, content: compress(segmentFrames(readOplog(this.session, from.after, to.after))) };
    }
  }

  /** A recovery may do so while the archiver does. */
  async #rotate(): Promise<number> {
    const segment = ((await this.#find({}))?.segment ?? 0) + 1;
    const documents = [{ _id: segment, after: timestampAt(await tick(this.session)) }];
    const begun = await this.session
      .run('admin', { insert: SEGMENTS, documents, ...CONFIRMED })
      .catch(ignoring(DUPLICATE_KEY));
    return begun ? segment : this.#rotate();
  }

  /** The last that matches. */
  async #find(filter: object): Promise<Start | undefined> {
    const [found] = (await this.session.all('admin', { find: SEGMENTS, filter, sort: { _id: -1 }, limit: 1 })).map(
      fieldsOf,
    );
    return found && { segment: found.get('_id')?.number as number, after: positionOf(found.get('after')) };
  }

  async #require(filter: object): Promise<Start> {
    const start = await this.#find(filter);
    if (!start) throw new Error('The server no longer knows that part of its oplog.');
    return start;
  }

  #forget(filter: object): Promise<unknown> {
    return this.session.run('admin', { delete: SEGMENTS, deletes: [{ q: filter, limit: 0 }], ...CONFIRMED });
  }
}

async function* segmentFrames(entries: AsyncIterable<Buffer[]>): AsyncGenerator<Buffer> {
  yield headerFrame({});
  yield* batchFrames(entries);
}
