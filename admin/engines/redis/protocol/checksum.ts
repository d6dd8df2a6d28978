import { setImmediate } from 'node:timers/promises';
import type { Bytes } from '../../../engine/dumps.js';
import { crc64 } from './encodings.js';

const NONE: Buffer = Buffer.alloc(8);
/** A few milliseconds of work. One value may have 512 MB. */
const BYTES_A_TURN = 2 ** 20;

/** The checksum of an RDB file, taken as the file passes. */
export class Checksum {
  value: Buffer = NONE;
  #last: Buffer = NONE;

  async *over(source: Bytes): AsyncGenerator<Buffer> {
    for await (const chunk of source) {
      for (let at = 0; at < chunk.length; at += BYTES_A_TURN) {
        if (at > 0) await setImmediate();
        this.value = crc64(chunk.subarray(at, at + BYTES_A_TURN), this.value);
      }
      this.#last = Buffer.concat([this.#last, chunk.subarray(-NONE.length)]).subarray(-NONE.length);
      yield chunk;
    }
  }

  /** Bytes that end in their own CRC have a CRC of 0. A server with `rdbchecksum no` ends its files in 0. */
  get isWrong(): boolean {
    return !this.value.equals(NONE) && !this.#last.equals(NONE);
  }
}
