/** A container for an engine's own dumps: gzipped frames, each a length and its bytes. */
import { type Bytes, UnusableDump } from '../engine/dumps.js';
import { decompress } from './compression.js';

const LENGTH_BYTES = 4;

export interface FrameReader {
  /** Throws if there is none. */
  next(): Promise<Buffer>;
}

export function frame(content: Buffer): Buffer {
  const bytes = Buffer.allocUnsafe(LENGTH_BYTES + content.length);
  content.copy(bytes, bytes.writeUInt32BE(content.length));
  return bytes;
}

export async function withFrames<Result>(dump: Bytes, work: (frames: FrameReader) => Promise<Result>): Promise<Result> {
  const bytes = new ByteReader(decompress(dump));
  async function next(): Promise<Buffer> {
    const length = await bytes.read(LENGTH_BYTES);
    const content = length && (await bytes.read(length.readUInt32BE()));
    if (!content) throw new UnusableDump('rejected', 'The dump ends early.');
    return content;
  }
  try {
    const result = await work({ next });
    // The store checks a file's checksum at its end.
    await bytes.read(1);
    return result;
  } finally {
    await bytes.close();
  }
}

/** Reads a stream in pieces of a given length. */
export class ByteReader {
  readonly #chunks: AsyncIterator<Buffer>;
  #rest: Buffer = Buffer.alloc(0);

  constructor(bytes: Bytes) {
    this.#chunks = bytes[Symbol.asyncIterator]();
  }

  /** Undefined if the stream ends first. */
  async read(length: number): Promise<Buffer | undefined> {
    if (this.#rest.length < length) {
      const parts = [this.#rest];
      for (let have = this.#rest.length; have < length; ) {
        const { done, value } = await this.#chunks.next();
        if (done) return undefined;
        parts.push(value);
        have += value.length;
      }
      this.#rest = Buffer.concat(parts);
    }
    const piece = this.#rest.subarray(0, length);
    this.#rest = this.#rest.subarray(length);
    return piece;
  }

  async close(): Promise<void> {
    await this.#chunks.return?.();
  }
}
