/**
 * The log for recovery: what a replica of each database gets, with the time at which it came. An entry is a line of
 * JSON and some bytes. A base backup is entries too.
 */
import { appendFileSync, mkdirSync, readdirSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import type { Bytes } from '../../../engine/dumps.js';
import { Input } from '../protocol/input.js';
import type { Feed } from '../protocol/replica.js';

export const LOG_FORMAT = 1;

const SEGMENT_BYTES = 64 * 2 ** 20;
/** Beyond this, what the archive has not taken is let go, and a new archive begins. */
const MOST_BYTES = 4 * 2 ** 30;
const NO_BYTES = Buffer.alloc(0);

export interface Entry {
  /** A snapshot is `begin`, any number of `rdb`, and `end`. After a `gap`, writes may be missing until the next `end`. */
  kind: 'begin' | 'rdb' | 'end' | 'writes' | 'gap';
  /** The database's. */
  name: string;
  time: number;
  /** In its process's stream of writes: where a snapshot stands, or where these writes begin. */
  offset?: number;
  bytes?: Buffer;
}

/** Rounded up, so that a write never seems earlier than it was. */
export function stamp(): number {
  return Date.now() + 1;
}

export function encodeEntry({ bytes = NO_BYTES, ...entry }: Entry): Buffer {
  return Buffer.concat([Buffer.from(`${JSON.stringify({ ...entry, size: bytes.length })}\n`), bytes]);
}

/** A last entry that a crash has cut short is left out. */
export async function* readEntries(content: Bytes): AsyncGenerator<Required<Entry>> {
  const input = new Input(content);
  const readEntry = (): Required<Entry> => {
    const { size, ...entry } = JSON.parse(input.line());
    return { ...entry, bytes: input.take(size) };
  };
  for await (const entries of input.batches(readEntry)) yield* entries;
}

export async function* snapshotEntries(name: string, feed: Feed, time: () => number): AsyncGenerator<Entry> {
  yield { kind: 'begin', name, time: time() };
  for await (const bytes of feed.snapshot) yield { kind: 'rdb', name, time: time(), bytes };
  yield { kind: 'end', name, time: time(), offset: feed.offset };
}

/** Numbered files. Each keeper begins a new one. */
export class Log {
  segment: number;
  #bytes = 0;

  constructor(private readonly folder: string) {
    mkdirSync(folder, { recursive: true, mode: 0o700 });
    this.segment = this.#segments().at(-1) ?? 0;
    this.rotate();
  }

  /** Changes with every entry. */
  get position(): string {
    return `${this.segment}:${this.#bytes}`;
  }

  fileOf(segment: number): string {
    return join(this.folder, String(segment));
  }

  append(entry: Entry): void {
    const encoded = encodeEntry(entry);
    try {
      appendFileSync(this.fileOf(this.segment), encoded);
    } catch (error) {
      // Nothing may follow a part of an entry.
      this.rotate();
      throw error;
    }
    this.#bytes += encoded.length;
    if (this.#bytes > SEGMENT_BYTES) this.rotate();
  }

  rotate(): void {
    this.#bytes = 0;
    appendFileSync(this.fileOf(++this.segment), '');
    let held = 0;
    const tooOld = this.#segments().findLast((segment) => {
      held += statSync(this.fileOf(segment)).size;
      return held > MOST_BYTES;
    });
    if (tooOld) this.releaseBefore(tooOld + 1);
  }

  holds(segment: number): boolean {
    return this.#segments().includes(segment);
  }

  releaseBefore(first: number): void {
    for (const segment of this.#segments()) if (segment < Math.min(first, this.segment)) rmSync(this.fileOf(segment));
  }

  #segments(): number[] {
    return readdirSync(this.folder)
      .map(Number)
      .sort((a, b) => a - b);
  }
}
