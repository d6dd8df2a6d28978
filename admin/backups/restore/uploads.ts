/** A file that is to be loaded waits in the data directory of the node that received it, under its load's id. */

import { createWriteStream } from 'node:fs';
import { mkdir, readdir, rm, stat, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { createGunzip } from 'node:zlib';
import { ApiError, codeOf } from '../../../shared/errors.js';
import type { Bytes } from '../../engine/dumps.js';
import { ReadAhead } from '../../imports/read-ahead.js';
import type { Sweep } from '../../jobs/job.js';
import type { Services } from '../../services.js';

const GZIP_MAGIC = Buffer.of(0x1f, 0x8b);
/** Longer than any request may take. */
const ABANDONED_AFTER_MS = 3_600_000;

export function uploadPath({ config }: Services, loadId = ''): string {
  return join(config.dataDir, 'uploads', loadId);
}

export function removeUpload(services: Services, loadId: string): Promise<void> {
  return rm(uploadPath(services, loadId), { force: true });
}

/** Undoes any gzip. The caller removes the file after a failure too. */
export async function storeUpload(services: Services, loadId: string, body: Bytes): Promise<void> {
  await mkdir(uploadPath(services), { recursive: true, mode: 0o700 });
  const { bavail, bsize } = await statfs(uploadPath(services));
  const input = new ReadAhead(body);
  while (input.bytes.length < GZIP_MAGIC.length && !input.ended) await input.more();
  if (input.bytes.length === 0)
    throw new ApiError('bad_request', 'The request has no body; send the dump file as that.');
  const unzip = GZIP_MAGIC.equals(input.bytes.subarray(0, GZIP_MAGIC.length)) ? [createGunzip()] : [];
  const file = createWriteStream(uploadPath(services, loadId), { mode: 0o600 });
  await pipeline([input.rest(), ...unzip, within((bavail * bsize) / 2), file] as never).catch((error: unknown) => {
    if (!codeOf(error)?.startsWith('Z_')) throw error;
    throw new ApiError('bad_request', 'The file is gzipped, but damaged or cut short; make it again.');
  });
}

function within(maxBytes: number): (chunks: Bytes) => Bytes {
  return async function* (chunks) {
    let size = 0;
    for await (const chunk of chunks) {
      size += chunk.length;
      if (size > maxBytes) {
        const message = "The file would take over half of the node's free disk; load from a live database instead.";
        throw new ApiError('payload_too_large', message);
      }
      yield chunk;
    }
  };
}

export const removeStrayUploads: Sweep = {
  name: 'backups.remove-stray-uploads',
  everyMs: 600_000,
  async run(services): Promise<void> {
    for (const id of await readdir(uploadPath(services)).catch(() => [])) {
      const { mtimeMs } = await stat(uploadPath(services, id));
      if (Date.now() - mtimeMs < ABANDONED_AFTER_MS) continue;
      const load = services.catalog.selectFrom('restores').select('id').where('id', '=', id);
      if (!(await load.executeTakeFirst())) await removeUpload(services, id);
    }
  },
};
