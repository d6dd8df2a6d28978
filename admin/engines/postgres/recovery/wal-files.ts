/** WAL as it is stored. A segment that was closed early is nearly all zeros, which are left off its end. */

import { buffer } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { gunzip, gzip } from 'node:zlib';
import type { Bytes } from '../../../engine/dumps.js';

const ZEROS = Buffer.alloc(8192);

export async function* packSegment(segment: Buffer): AsyncGenerator<Buffer> {
  let end = segment.length;
  while (end > 0 && segment.subarray(end - ZEROS.length, end).equals(ZEROS)) end -= ZEROS.length;
  yield await promisify(gzip)(segment.subarray(0, end), { level: 1 });
}

export async function unpackSegment(content: Bytes): Promise<Buffer> {
  return promisify(gunzip)(await buffer(content));
}
