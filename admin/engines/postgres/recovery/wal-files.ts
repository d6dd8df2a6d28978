/** An archive's files in the store. A segment that was closed early is nearly all zeros, which are left off its end. */

import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { gunzip, gzip } from 'node:zlib';
import type { WalArchive } from '../../../../shared/catalog/tables/backups.js';
import { archiveFolder } from '../../../backup-store/layout.js';
import type { Store } from '../../../backup-store/store.js';

const ZEROS = Buffer.alloc(8192);

export function baseKey(archive: WalArchive, firstSegment: number): string {
  return `${archiveFolder(archive)}/base/${firstSegment}.tar.gz`;
}

export function walKey(archive: WalArchive, segmentName: string): string {
  return `${archiveFolder(archive)}/wal/${segmentName}.gz`;
}

export function withoutTrailingZeros(segment: Buffer): Buffer {
  let end = segment.length;
  while (end > 0 && segment.subarray(end - ZEROS.length, end).equals(ZEROS)) end -= ZEROS.length;
  return segment.subarray(0, end);
}

export async function writeSegment(store: Store, key: string, segment: Buffer): Promise<void> {
  await store.write(key, Readable.from(await promisify(gzip)(withoutTrailingZeros(segment), { level: 1 })));
}

export async function readSegment(store: Store, key: string): Promise<Buffer> {
  return promisify(gunzip)(await buffer(store.read(key)));
}
