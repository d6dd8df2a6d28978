/** A dump is gzipped frames: a header in JSON, statements, an empty frame, digests in JSON. */
import { writtenByNewer } from '../../../backup-store/encryption.js';
import { type FrameReader, frame as frameOf, withFrames } from '../../../backup-store/frames.js';
import type { Bytes } from '../../../engine/dumps.js';
import type { Definitions } from './definitions.js';

const FORMAT = 1;

export interface Header extends Definitions {
  counters: [table: string, next: string][];
}

/** One for each of the header's tables. */
export type Digests = { rows: number; sum: number; bytes: number }[];

/** A database as of one moment, read from a server or from a dump. */
export interface Contents {
  header: Header;
  /** Can be read once. */
  statements: AsyncIterable<string>;
  /** Complete when the statements have been read. */
  digests: Digests;
}

export async function* framesOf({ header, statements, digests }: Contents): AsyncGenerator<Buffer> {
  yield headerFrame(header);
  for await (const statement of statements) yield frame(statement);
  yield frame('');
  yield frame(JSON.stringify(digests));
}

export function headerFrame(header: object): Buffer {
  return frame(JSON.stringify({ format: FORMAT, ...header }));
}

class DumpReader {
  constructor(private readonly frames: FrameReader) {}

  async header<Fields>(): Promise<Fields> {
    const { format, ...header } = JSON.parse(await this.#frame());
    if (format > FORMAT) throw writtenByNewer();
    return header;
  }

  async contents(): Promise<Contents> {
    const digests: Digests = [];
    return { header: await this.header(), statements: this.#statements(digests), digests };
  }

  async *#statements(digests: Digests): AsyncGenerator<string> {
    for (let statement = await this.#frame(); statement; statement = await this.#frame()) yield statement;
    digests.push(...JSON.parse(await this.#frame()));
  }

  async #frame(): Promise<string> {
    return (await this.frames.next()).toString('latin1');
  }
}

export function withDumpReader<Result>(dump: Bytes, work: (reader: DumpReader) => Promise<Result>): Promise<Result> {
  return withFrames(dump, (frames) => work(new DumpReader(frames)));
}

function frame(raw: string): Buffer {
  return frameOf(Buffer.from(raw, 'latin1'));
}
