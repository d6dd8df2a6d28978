import { ApiError } from '../../shared/errors.js';
import type { Bytes } from '../engine/dumps.js';

const MAX_HELD_MB = 256;

/** A stream of any size, for a parser that needs one whole statement or record in memory at a time. */
export class ReadAhead {
  /** What has arrived and is not yet dropped. */
  bytes: Buffer = Buffer.alloc(0);
  ended = false;
  readonly #chunks: AsyncIterator<Buffer>;

  constructor(input: Bytes) {
    this.#chunks = input[Symbol.asyncIterator]();
  }

  /** At least doubles `bytes`, unless the stream ends, so that parsing them again each time takes linear time. */
  async more(): Promise<void> {
    if (this.bytes.length > MAX_HELD_MB << 20) throw unloadable(`it has a statement of over ${MAX_HELD_MB} MB`);
    const parts = [this.bytes];
    for (let added = 0; added <= this.bytes.length && !this.ended; ) {
      const { done, value } = await this.#chunks.next();
      if (done) this.ended = true;
      else parts.push(value);
      added += value?.length ?? 0;
    }
    this.bytes = Buffer.concat(parts);
  }

  take(count: number): Buffer {
    const taken = this.bytes.subarray(0, count);
    this.bytes = this.bytes.subarray(count);
    return taken;
  }

  async *rest(): AsyncGenerator<Buffer> {
    for (; this.bytes.length > 0 || !this.ended; await this.more()) yield this.take(this.bytes.length);
  }

  /** Stops the input. */
  close(): void {
    this.#chunks.return?.().catch(() => {});
  }
}

export function unloadable(why: string): ApiError {
  return new ApiError('bad_request', `The source cannot be loaded: ${why.replace(/\.$/, '')}.`);
}
