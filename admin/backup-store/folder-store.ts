import { createReadStream } from 'node:fs';
import { mkdir, open, readdir, rename, rm, statfs } from 'node:fs/promises';
import { dirname, join, relative } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { codeOf } from '../../shared/errors.js';
import { randomHex } from '../../shared/secrets/tokens.js';
import type { Bytes } from '../engine/dumps.js';
import { missingFile, type ObjectStore, storeFull } from './object-store.js';

const READ_BYTES = 256 << 10;
const CHECK_SPACE_EVERY_BYTES = 8 << 20;

export class FolderStore implements ObjectStore {
  /** `keepFreeBytes` is for the clusters that may share the disk: PostgreSQL stops when it cannot write. */
  constructor(
    readonly root: string,
    readonly keepFreeBytes: number,
  ) {}

  async put(key: string, content: Bytes): Promise<void> {
    const path = join(this.root, key);
    const draft = `${path}.${randomHex(4)}.partial`;
    const firstMade = await mkdir(dirname(path), { recursive: true, mode: 0o700 });
    try {
      await this.#write(draft, content);
      await rename(draft, path);
    } finally {
      await rm(draft, { force: true });
    }
    // A name is durable only once the folder that holds it has been flushed.
    for (let entry = path; ; entry = dirname(entry)) {
      const folder = await open(dirname(entry), 'r');
      await folder.sync().finally(() => folder.close());
      if (!firstMade || entry === firstMade) return;
    }
  }

  async *get(key: string): AsyncGenerator<Buffer> {
    try {
      yield* createReadStream(join(this.root, key), { highWaterMark: READ_BYTES });
    } catch (error) {
      throw codeOf(error) === 'ENOENT' ? missingFile(error) : error;
    }
  }

  async list(folder: string): Promise<string[]> {
    try {
      const entries = await readdir(join(this.root, folder), { recursive: true, withFileTypes: true });
      const files = entries.filter((entry) => entry.isFile());
      return files.map((file) => relative(this.root, join(file.parentPath, file.name)));
    } catch (error) {
      if (codeOf(error) === 'ENOENT') return [];
      throw error;
    }
  }

  remove(key: string): Promise<void> {
    return rm(join(this.root, key), { force: true });
  }

  removeFolder(folder: string): Promise<void> {
    return rm(join(this.root, folder), { recursive: true, force: true, maxRetries: 3 });
  }

  trials(folder: string): Record<string, () => Promise<unknown>> {
    const key = `${folder}/file`;
    return {
      write: () => this.put(key, Readable.from([Buffer.from('trial')])),
      read: () => buffer(this.get(key)),
      list: () => this.list(folder),
      delete: () => this.removeFolder(folder),
    };
  }

  async #write(path: string, content: Bytes): Promise<void> {
    const file = await open(path, 'wx', 0o600);
    try {
      let unchecked = CHECK_SPACE_EVERY_BYTES;
      for await (const chunk of content) {
        if (unchecked >= CHECK_SPACE_EVERY_BYTES) {
          const { bavail, bsize } = await statfs(this.root);
          if (bavail * bsize < this.keepFreeBytes) throw storeFull();
          unchecked = 0;
        }
        await file.appendFile(chunk);
        unchecked += chunk.length;
      }
      await file.sync();
    } finally {
      await file.close();
    }
  }
}
