import { type FileHandle, open, unlink } from 'node:fs/promises';
import { join } from 'node:path';
import { randomHex } from '../../../shared/secrets/tokens.js';

const MAX_HELD_CHARACTERS = 16 * 1024 * 1024;
const MAX_BATCH_CHARACTERS = 1024 * 1024;

/** Some rows of one table, for one tenant or for all. */
export interface Pile {
  /** Of each batch in the file, its offset and then its length. */
  spans: number[];
}

/**
 * Rows arrive by table and are loaded by tenant, so they wait in a file. That spares the source a sort, and each
 * tenant a scan. The file has no name, so a crash leaves nothing of it.
 */
export class Spool {
  #held = new Map<Pile, string>();
  #heldCharacters = 0;
  #size = 0;

  static async open(folder: string): Promise<Spool> {
    const path = join(folder, `import-${randomHex(8)}`);
    const file = await open(path, 'wx+', 0o600);
    await unlink(path);
    return new Spool(file);
  }

  private constructor(private readonly file: FileHandle) {}

  /** If it gives a promise, add no more until that has resolved. */
  add(pile: Pile, tuple: string): Promise<void> | undefined {
    const earlier = this.#held.get(pile);
    const batch = earlier ? `${earlier},${tuple}` : tuple;
    this.#held.set(pile, batch);
    this.#heldCharacters += tuple.length;
    return batch.length > MAX_BATCH_CHARACTERS || this.#heldCharacters > MAX_HELD_CHARACTERS ? this.flush() : undefined;
  }

  async flush(): Promise<void> {
    const batches = [...this.#held].map(([pile, batch]) => {
      const bytes = Buffer.from(batch);
      pile.spans.push(this.#size, bytes.length);
      this.#size += bytes.length;
      return bytes;
    });
    [this.#held, this.#heldCharacters] = [new Map(), 0];
    await this.file.appendFile(Buffer.concat(batches));
  }

  /** Each is some rows, with commas between them. */
  async *batches({ spans }: Pile): AsyncGenerator<string> {
    for (let at = 0; at < spans.length; at += 2) {
      const [position = 0, length = 0] = spans.slice(at, at + 2);
      const { buffer, bytesRead } = await this.file.read(Buffer.allocUnsafe(length), 0, length, position);
      yield buffer.toString('utf8', 0, bytesRead);
    }
  }

  close(): Promise<void> {
    return this.file.close();
  }
}
