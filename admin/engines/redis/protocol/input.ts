import type { Bytes } from '../../../engine/dumps.js';

/** Thrown by a read that runs past the bytes that have come. */
const STARVED = Symbol('starved');
const NEWLINE = 0x0a;

/** Lets a parser read a stream without waiting: an item that has not come whole is parsed again when there is more. */
export class Input {
  readonly #source: AsyncIterator<Buffer>;
  #data: Buffer = Buffer.alloc(0);
  #at = 0;
  #dropped = 0;
  #wanted = 0;

  constructor(source: Bytes) {
    this.#source = source[Symbol.asyncIterator]();
  }

  /** How many bytes have been read. */
  get position(): number {
    return this.#dropped + this.#at;
  }

  take(count: number): Buffer {
    this.skip(count);
    return this.#data.subarray(this.#at - count, this.#at);
  }

  skip(count: number): void {
    if (this.#at + count > this.#data.length) {
      this.#wanted = this.#at + count;
      throw STARVED;
    }
    this.#at += count;
  }

  byte(): number {
    this.skip(1);
    return this.#data[this.#at - 1] as number;
  }

  line(): string {
    const end = this.#data.indexOf(NEWLINE, this.#at);
    return this.take((end < 0 ? this.#data.length : end) + 1 - this.#at)
      .toString()
      .trimEnd();
  }

  /** Within the item that is being parsed. */
  since(position: number): Buffer {
    return this.#data.subarray(position - this.#dropped, this.#at);
  }

  /** Undefined if the stream ends first. */
  async one<Item>(parse: () => Item): Promise<Item | undefined> {
    for (;;) {
      const item = this.#attempt(parse);
      if (item !== STARVED) return item;
      if (!(await this.#fill(0))) return undefined;
    }
  }

  /**
   * What `parse` gives, a batch at a time, until it gives undefined or the stream ends. A stream that is not `live` is
   * read ahead, so that a large item is not parsed again for each chunk of it.
   */
  async *batches<Item>(parse: () => Item | undefined, live = false): AsyncGenerator<Item[]> {
    do {
      const items: Item[] = [];
      let item = this.#attempt(parse);
      for (; item !== STARVED && item !== undefined; item = this.#attempt(parse)) items.push(item);
      if (items.length > 0) yield items;
      if (item === undefined) return;
    } while (await this.#fill(live ? 0 : 2 * (this.#data.length - this.#at)));
  }

  /** What has come, up to `most` bytes. Undefined at the end. */
  some(most = Infinity): Promise<Buffer | undefined> {
    return this.one(() => this.take(Math.max(1, Math.min(most, this.#data.length - this.#at))));
  }

  async close(): Promise<void> {
    await this.#source.return?.();
  }

  #attempt<Item>(parse: () => Item): Item | typeof STARVED {
    const start = this.#at;
    try {
      return parse();
    } catch (error) {
      if (error !== STARVED) throw error;
      this.#at = start;
      return STARVED;
    }
  }

  async #fill(atLeast: number): Promise<boolean> {
    const chunks = [this.#data.subarray(this.#at)];
    const needed = this.#wanted - this.#at;
    let size = this.#data.length - this.#at;
    while (size < Math.max(needed, atLeast)) {
      const { done, value } = await this.#source.next();
      if (done) break;
      chunks.push(value);
      size += value.length;
    }
    [this.#dropped, this.#at, this.#data] = [this.position, 0, Buffer.concat(chunks)];
    return size >= needed;
  }
}
