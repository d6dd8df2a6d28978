/** A dump is gzipped frames, each a length and its bytes: a header in JSON, statements, an empty frame, digests in JSON. */
import { decompress } from '../../../backup-store/compression.js';
import { writtenByNewer } from '../../../backup-store/encryption.js';
import { type Bytes, UnusableDump } from '../../../engine/dumps.js';
import { ByteReader } from './byte-reader.js';
import type { Definitions } from './definitions.js';

const FORMAT = 1;
const LENGTH_BYTES = 4;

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
  constructor(private readonly bytes: ByteReader) {}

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
    const length = await this.bytes.read(LENGTH_BYTES);
    const bytes = length && (await this.bytes.read(length.readUInt32BE()));
    if (!bytes) throw new UnusableDump('rejected', 'The dump ends early.');
    return bytes.toString('latin1');
  }
}

export async function withDumpReader<Result>(
  dump: Bytes,
  work: (reader: DumpReader) => Promise<Result>,
): Promise<Result> {
  const bytes = new ByteReader(decompress(dump));
  try {
    const result = await work(new DumpReader(bytes));
    // The store checks a file's checksum at its end.
    await bytes.read(1);
    return result;
  } finally {
    await bytes.close();
  }
}

function frame(raw: string): Buffer {
  const bytes = Buffer.allocUnsafe(LENGTH_BYTES + raw.length);
  bytes.writeUInt32BE(raw.length);
  bytes.write(raw, LENGTH_BYTES, 'latin1');
  return bytes;
}
