import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { CLUSTER_ADDRESS } from '../../../servers/cluster-host.js';
import { type Feed, startFeed } from '../protocol/replica.js';
import { encodeEntry, type Log, snapshotEntries, stamp } from './log.js';
import type { DatabaseProcess, Running } from './process.js';

const RETRY_MS = 500;
const CATCH_UP_PATIENCE_MS = 60_000;

/** Keeps a database's process up, and writes what changes in it to the log. */
export class Follower {
  /** How far the log has the writes of that process. */
  #reached: { running: Running; offset: number } | undefined;
  #stopped = false;

  constructor(
    private readonly name: string,
    private readonly database: DatabaseProcess,
    private readonly log: Log,
  ) {
    void this.#keepFollowing();
  }

  /** Before its process is ended. It follows that to its end. */
  stop(): void {
    this.#stopped = true;
  }

  /** Waits until the log has all that the process has now. */
  async catchUp(): Promise<void> {
    const running = await this.database.wake(Infinity);
    const goal = Number((await running.client.info('replication')).master_repl_offset);
    const deadline = performance.now() + CATCH_UP_PATIENCE_MS;
    while (!this.#stopped && !(this.#reached?.running === running && this.#reached.offset >= goal)) {
      if (performance.now() > deadline || running !== this.database.running)
        throw new Error('The log has fallen behind.');
      await sleep(2);
    }
  }

  /** Its part of a base backup, which counts from before any time. */
  async *base(): AsyncGenerator<Buffer> {
    await this.catchUp();
    const feed = await this.#openFeed(await this.database.wake(Infinity), true);
    try {
      for await (const entry of snapshotEntries(this.name, feed, () => 0)) yield encodeEntry(entry);
    } finally {
      feed.close();
    }
  }

  async #keepFollowing(): Promise<void> {
    while (!this.#stopped) {
      await this.#follow().catch((error: unknown) => this.#stopped || console.error(`${this.name}: ${error}`));
      await sleep(RETRY_MS);
    }
  }

  async #follow(): Promise<void> {
    const { name, log } = this;
    const running = await this.database.wake(Infinity);
    const feed = await this.#openFeed(running, false);
    const reached = { running, offset: feed.offset };
    try {
      for await (const entry of snapshotEntries(name, feed, stamp)) log.append(entry);
      this.#reached = reached;
      for await (const bytes of feed.writes(() => reached.offset)) {
        log.append({ kind: 'writes', name, time: stamp(), offset: reached.offset, bytes });
        reached.offset += bytes.length;
      }
    } finally {
      this.#reached = undefined;
      feed.close();
      if (!this.#stopped) log.append({ kind: 'gap', name, time: stamp() });
    }
  }

  #openFeed({ port }: Running, snapshotOnly: boolean): Promise<Feed> {
    const socket = connect(port, CLUSTER_ADDRESS).on('error', () => {});
    return startFeed(socket, this.database.superuser, { name: 'keeper', snapshotOnly });
  }
}
