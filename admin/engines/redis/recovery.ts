/** The keeper writes the log. To go back to a time is to cut it there, which needs no server. */
import { createReadStream, createWriteStream } from 'node:fs';
import { appendFile, mkdir, readdir, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import type { Server } from '../../../shared/catalog/tables/core.js';
import { compress, decompress } from '../../backup-store/compression.js';
import { writtenByNewer } from '../../backup-store/encryption.js';
import type { Bytes } from '../../engine/dumps.js';
import type { ArchivedDatabase, LogSource, Recovery, Replay, Segment } from '../../engine/recovery.js';
import { PermanentFailure } from '../../jobs/job.js';
import { superuserLogin } from '../../servers/store.js';
import type { Services } from '../../services.js';
import { asDump } from './dumps.js';
import { type Entry, LOG_FORMAT, readEntries } from './keeper/log.js';
import { callKeeper, tellKeeper } from './servers/connections.js';

const BASE = 0;
const WRITE_BYTES = 1 << 20;
const numbered = (segment: number): string => String(segment).padStart(12, '0');
const replaysOf = ({ config }: Services): string => join(config.dataDir, 'redis-replays');

export const recovery: Recovery = {
  baseFile: (firstSegment) => `base-${numbered(firstSegment)}`,
  segmentFile: (_, segment) => `log-${numbered(segment)}.gz`,
  async withLogSource(services, server, work) {
    const held: { destroy(): void }[] = [];
    return work(logSourceOf(services, server, held)).finally(() => {
      for (const socket of held) socket.destroy();
    });
  },
  findObstacle: () => undefined,
  async openReplay(services, name, { major }) {
    if (major > LOG_FORMAT) throw writtenByNewer();
    const replay = new LogReplay(join(replaysOf(services), name));
    await replay.destroy();
    return replay;
  },
  async listReplays(services) {
    const names = await readdir(replaysOf(services)).catch(() => []);
    return new Map(names.map((name) => [name, new LogReplay(join(replaysOf(services), name))]));
  },
};

function logSourceOf(services: Services, server: Server, held: { destroy(): void }[]): LogSource {
  async function hold<Answer>(...request: unknown[]): Promise<[Answer, Bytes]> {
    const [answer, socket] = await callKeeper<Answer>(services, superuserLogin(services, server), request);
    held.push(socket);
    return [answer, socket];
  }
  async function* read(...request: unknown[]): AsyncGenerator<Buffer> {
    const [, content] = await hold(...request);
    // Only gzip's end shows that all of it came.
    yield* compress(decompress(content));
  }
  const source: LogSource = {
    stream: { system_id: server.id, major: LOG_FORMAT },
    tryLock: async () => (await hold<boolean>('lock'))[0],
    async begin() {
      const { endSegment } = await source.mark();
      await source.releaseBefore(endSegment);
      return endSegment;
    },
    end: async () => {},
    holds: (segment) => tellKeeper(services, server, 'holds', segment),
    releaseBefore: (segment) => tellKeeper(services, server, 'releaseBefore', segment),
    currentSegment: async () => (await tellKeeper(services, server, 'position')).segment,
    snapshot: async () => (await tellKeeper(services, server, 'position')).snapshot,
    async mark() {
      const { time, ...mark } = await tellKeeper(services, server, 'mark');
      return { ...mark, time: new Date(time) };
    },
    baseBackup: () => read('base'),
    async *segments(first, end) {
      for (let segment = first; segment < end; segment++) yield { segment, content: read('segment', segment) };
    },
  };
  return source;
}

class LogReplay implements Replay {
  readonly #segments = new Set<number>();
  #until = Infinity;

  constructor(private readonly folder: string) {}

  async unpack(baseBackup: Bytes): Promise<void> {
    await mkdir(this.folder, { recursive: true, mode: 0o700 });
    await this.addSegment({ segment: BASE, content: baseBackup });
  }

  async addSegment({ segment, content }: Segment): Promise<void> {
    await pipeline(content, createWriteStream(join(this.folder, numbered(segment))));
    this.#segments.add(segment);
  }

  async replay(target: string | undefined): Promise<void> {
    if (target) this.#until = Date.parse(target);
  }

  async lastCommit({ name }: ArchivedDatabase): Promise<Date> {
    let last: number | undefined;
    for await (const { kind, time } of this.#entriesOf(name)) if (kind === 'end' || kind === 'writes') last = time;
    if (last === undefined) throw new PermanentFailure('The archive does not hold this database.');
    return new Date(last);
  }

  dump({ name }: ArchivedDatabase): Bytes {
    return asDump(this.#contentOf(name));
  }

  destroy(): Promise<void> {
    return rm(this.folder, { recursive: true, force: true });
  }

  /** The last whole snapshot, and the writes that followed it. */
  async *#contentOf(name: string): AsyncGenerator<Buffer> {
    const [draft, whole] = [join(this.folder, 'draft'), join(this.folder, 'whole')];
    let begun = false;
    let reached: number | undefined;
    let gapSince: number | undefined;
    let writes: Buffer[] = [];
    let heldBytes = 0;
    for await (const { kind, time, offset, bytes } of this.#entriesOf(name)) {
      begun ||= kind === 'begin';
      if (kind === 'begin') await rm(draft, { force: true });
      else if (kind === 'rdb') await appendFile(draft, bytes);
      else if (kind === 'gap') gapSince ??= time;
      else if (kind === 'end' && begun) {
        await rename(draft, whole);
        [begun, reached, gapSince, writes] = [false, offset, undefined, []];
      } else if (kind === 'writes' && reached !== undefined) {
        // A base backup has the first of its segment's writes already.
        writes.push(bytes.subarray(Math.max(reached - offset, 0)));
        heldBytes += bytes.length;
        if (heldBytes < WRITE_BYTES) continue;
        await appendFile(whole, Buffer.concat(writes.splice(0)));
        heldBytes = 0;
      }
    }
    if (reached === undefined) throw new PermanentFailure('The archive does not hold this database at that time.');
    if (gapSince !== undefined && this.#until < Infinity) {
      throw new PermanentFailure(
        `The log was interrupted at that time; choose one before ${new Date(gapSince).toISOString()}, or a later one.`,
      );
    }
    yield* createReadStream(whole);
    yield* writes;
  }

  async *#entriesOf(name: string): AsyncGenerator<Required<Entry>> {
    for (const segment of [...this.#segments].sort((a, b) => a - b)) {
      for await (const entry of readEntries(decompress(createReadStream(join(this.folder, numbered(segment)))))) {
        if (entry.name === name && entry.time <= this.#until) yield entry;
      }
    }
  }
}
