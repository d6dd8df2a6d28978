import { pipeline, Readable } from 'node:stream';
import { createGunzip, createGzip } from 'node:zlib';
import type { Bytes } from '../engine/dumps.js';

/** A failure of `bytes` comes out at the other end, as it is. */
export function compress(bytes: Bytes): Bytes {
  return pipeline(Readable.from(bytes, { objectMode: false }), createGzip({ level: 1, chunkSize: 1 << 18 }), () => {});
}

export function decompress(bytes: Bytes): Bytes {
  return pipeline(Readable.from(bytes, { objectMode: false }), createGunzip({ chunkSize: 1 << 18 }), () => {});
}
