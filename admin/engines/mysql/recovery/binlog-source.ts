/** A dedicated server's side of point-in-time recovery. A segment is one file of its binary log. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { Connection } from 'mysql2/promise';
import type { LogStream } from '../../../../shared/catalog/tables/backups.js';
import type { Server } from '../../../../shared/catalog/tables/core.js';
import { compress } from '../../../backup-store/compression.js';
import type { Bytes } from '../../../engine/dumps.js';
import type { LogSource, Mark, Segment } from '../../../engine/recovery.js';
import { superuserLogin } from '../../../servers/store.js';
import type { Services } from '../../../services.js';
import { FIRST_OFFSET, fileName, readBinlog, readPosition } from '../binlog/stream.js';
import { connect, cut, endSessions, rows } from '../servers/connections.js';
import { baseFrames } from './base.js';

const LOCK = "'tenantry_archive'";
const CHUNK_BYTES = 1 << 18;
const NOW_MS = "SELECT TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6)) DIV 1000 AS value";

export async function withBinlogSource<Result>(
  services: Services,
  server: Server,
  work: (source: LogSource) => Promise<Result>,
): Promise<Result> {
  const connection = await connect(services, superuserLogin(services, server));
  try {
    const identity = "SELECT @@server_uuid AS system_id, CAST(SUBSTRING_INDEX(@@version, '.', 1) AS UNSIGNED) AS major";
    const [stream] = await rows<LogStream>(connection, identity);
    return await work(new BinlogSource(services, server, connection, { ...(stream as LogStream) }));
  } finally {
    await connection.end().catch(() => cut(connection));
  }
}

class BinlogSource implements LogSource {
  constructor(
    private readonly services: Services,
    private readonly server: Server,
    private readonly connection: Connection,
    readonly stream: LogStream,
  ) {}

  async tryLock(): Promise<boolean> {
    return (await this.#value(`SELECT GET_LOCK(${LOCK}, 0) AS value`)) === 1;
  }

  async holds(segment: number): Promise<boolean> {
    const wanted = fileName({ ...(await readPosition(this.connection)), file: segment });
    return (await rows<{ Log_name: string }>(this.connection, 'SHOW BINARY LOGS')).some(
      ({ Log_name }) => Log_name === wanted,
    );
  }

  /** With a new file, so that the archive has nothing of an earlier tenant's. */
  async begin(): Promise<number> {
    return this.#rotate();
  }

  async end(): Promise<void> {
    await endSessions(this.connection, `ID = IS_USED_LOCK(${LOCK})`);
  }

  /** Files go by their age: a move or a replica of the operator's may still need them. */
  async releaseBefore(): Promise<void> {}

  async currentSegment(): Promise<number> {
    return (await readPosition(this.connection)).file;
  }

  async snapshot(): Promise<string> {
    const position = await readPosition(this.connection);
    // A file begins with two events of its own.
    const written = await rows(this.connection, 'SHOW BINLOG EVENTS IN ? LIMIT 2, 1', [fileName(position)]);
    return written.length > 0 ? `${position.file}:${position.offset}` : String(position.file);
  }

  async mark(after?: string): Promise<Mark> {
    const now = await this.#value(NOW_MS);
    const time = Math.max(now, after ? Date.parse(after) : 0) + 1;
    await sleep(time - now + 2, undefined, { signal: this.services.signal });
    const endSegment = await this.#rotate();
    return { time: new Date(time), endSegment, snapshot: String(endSegment) };
  }

  baseBackup(): Bytes {
    return compress(baseFrames(this.services, this.server, this.connection));
  }

  async *segments(first: number, end: number): AsyncGenerator<Segment> {
    const { stem } = await readPosition(this.connection);
    const startOf = (file: number) => ({ stem, file, offset: FIRST_OFFSET });
    for (let segment = first; segment < end; segment++) {
      const events = readBinlog(this.services, this.server, startOf(segment), startOf(segment + 1));
      yield { segment, content: compress(inChunks(events)) };
    }
  }

  async #rotate(): Promise<number> {
    await this.connection.query('FLUSH BINARY LOGS');
    return this.currentSegment();
  }

  async #value(text: string): Promise<number> {
    this.services.checkpoint();
    return Number((await rows<{ value: number }>(this.connection, text))[0]?.value);
  }
}

/** Most events are too short to be worth a write each. */
export async function* inChunks(events: Bytes): AsyncGenerator<Buffer> {
  let [chunk, bytes]: [Buffer[], number] = [[], 0];
  for await (const event of events) {
    chunk.push(event);
    bytes += event.length;
    if (bytes < CHUNK_BYTES) continue;
    yield Buffer.concat(chunk);
    [chunk, bytes] = [[], 0];
  }
  yield Buffer.concat(chunk);
}
