import { PermanentFailure } from '../../../jobs/job.js';
import { type Position, tick } from '../dumps/clock.js';
import { type Collection, isCapped, readCollections, storeOf } from '../dumps/collections.js';
import { compareDigests, type Digest, digestOf } from '../dumps/compare.js';
import { resumeExpiry, suspendExpiry } from '../dumps/expiry.js';
import { fill } from '../dumps/fill.js';
import type { RawSession } from '../dumps/raw-session.js';
import { readDocuments, takeSnapshot } from '../dumps/snapshot.js';
import { Applier } from '../oplog/applier.js';
import { readOplog } from '../oplog/read.js';

/** How much of the collections that were written meanwhile is compared again, while clients wait. */
const COMPARED_BYTES = 256 << 10;
const COMPARED_COLLECTIONS = 20;

/** A copy of a database on another server, and the place in the source's oplog that it has reached. */
export class Follower {
  readonly #applier: Applier;
  readonly #copiedBytes = new Map<string, number>();

  private constructor(
    private readonly source: RawSession,
    private readonly target: RawSession,
    private readonly name: string,
    public position: Position,
    private collections: Collection[],
  ) {
    this.#applier = new Applier(target, name, { suspendsExpiry: true });
  }

  static async start(source: RawSession, target: RawSession, name: string): Promise<Follower> {
    const contents = await takeSnapshot(source, name, { followed: true });
    const { position, collections } = contents;
    const series = target.major < source.major && collections.find(({ type }) => type === 'timeseries');
    if (series) {
      throw new PermanentFailure(
        `MongoDB ${target.major} cannot read the time series "${series.name}" of MongoDB ${source.major}; choose a newer server.`,
      );
    }
    await fill(target, name, { ...contents, collections: collections.map(suspendExpiry) });
    const follower = new Follower(source, target, name, position, collections);
    const filled = await tick(target);
    // MongoDB 7 cannot read a capped collection again as it was.
    for (const collection of collections.filter((one) => !isCapped(one) || source.major >= 8)) {
      follower.#copiedBytes.set(collection.name, (await follower.#requireSame(collection, filled)).bytes);
    }
    return follower;
  }

  async catchUp(): Promise<void> {
    const { source, name } = this;
    const [end, changesBefore] = [await tick(source), this.#applier.schemaChanges];
    for await (const entries of readOplog(source, this.position, end, name)) await this.#applier.apply(entries);
    this.position = end;
    if (this.#applier.schemaChanges > changesBefore) this.collections = await readCollections(source, name);
  }

  /** Once nothing writes to the source. Resolves to the second that the faster of the two clocks has reached. */
  async complete(): Promise<number> {
    await this.catchUp();
    const applied = await tick(this.target);
    const written = this.collections.flatMap((collection) => {
      const added = this.#applier.written.get(storeOf(collection) ?? '');
      const copied = this.#copiedBytes.get(collection.name);
      return added === undefined || copied === undefined ? [] : { collection, bytes: copied + added };
    });
    let room = COMPARED_BYTES;
    for (const { collection, bytes } of written.sort((a, b) => a.bytes - b.bytes).slice(0, COMPARED_COLLECTIONS)) {
      room -= bytes;
      if (room >= 0) await this.#requireSame(collection, applied);
    }
    await resumeExpiry(this.target, this.name, this.collections);
    const end = await tick(this.target);
    return Math.max(Number(end >> 32n), Number(this.position >> 32n));
  }

  async #requireSame(collection: Collection, onTarget: Position): Promise<Digest> {
    const [wanted, found] = await Promise.all([
      digestOf(readDocuments(this.source, this.name, collection, this.position)),
      digestOf(readDocuments(this.target, this.name, collection, onTarget)),
    ]);
    const difference = compareDigests(collection.name, wanted, found);
    if (difference) throw new PermanentFailure(`The copy differs from the database: ${difference}.`);
    return wanted;
  }
}
