import type { Bytes } from '../../../engine/dumps.js';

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
