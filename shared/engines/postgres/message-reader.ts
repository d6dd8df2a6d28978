import { SQLSTATE, WireError } from './sqlstate.js';

/** The `type` of a further piece of a message that was consumed before all of it had arrived. */
export const CONTINUED = -1;
export const HEADER_BYTES = 5;

const EMPTY: Buffer = Buffer.alloc(0);
/** Chunks this small are joined as they queue, or a trickle would cost far more memory than its bytes. */
const CRUMB_BYTES = 512;

/**
 * Walks the messages of a byte stream in place. After `next`, `bytes[start, end)` is what has arrived of the current
 * message, header included. A range is valid for as long as its chunk is, or until `giveBack`.
 */
export class MessageReader {
  type = 0;
  /** The size of the whole message, or of all that remains of it when `type` is `CONTINUED`. */
  length = 0;
  bytes = EMPTY;
  start = 0;
  end = 0;
  #owed = 0;
  #queue: Buffer[] = [];
  #queued = 0;
  #history: Buffer[] | undefined;
  #historyStart = 0;
  #historyBytes = 0;

  get buffered(): number {
    return this.bytes.length - this.start + this.#queued;
  }

  /** Whether the rest of a consumed message is still to come. */
  get midMessage(): boolean {
    return this.#owed > 0;
  }

  /** How much `rewind` would give again, or 0 without a mark. */
  get marked(): number {
    return this.#history ? this.#historyBytes : 0;
  }

  push(chunk: Buffer): void {
    if (this.#history) {
      this.#history.push(chunk);
      this.#historyBytes += chunk.length;
    }
    if (this.buffered === 0) {
      this.bytes = chunk;
      this.start = 0;
      return;
    }
    const last = this.#queue.at(-1);
    if (last && last.length + chunk.length < CRUMB_BYTES) this.#queue.splice(-1, 1, Buffer.concat([last, chunk]));
    else this.#queue.push(chunk);
    this.#queued += chunk.length;
  }

  /** Copies what it still needs of `chunk`, the last that was pushed, whose memory is about to be used again. */
  giveBack(chunk: Buffer): void {
    if (this.#history?.at(-1) === chunk) this.#history[this.#history.length - 1] = Buffer.from(chunk);
    if (this.#queue.at(-1) === chunk) this.#queue[this.#queue.length - 1] = Buffer.from(chunk);
    if (this.bytes !== chunk) return;
    this.bytes = this.start === chunk.length ? EMPTY : Buffer.from(chunk.subarray(this.start));
    this.end -= this.start;
    this.start = 0;
  }

  /** Looks at the next message once its header is there. It stays the next until `consume`. */
  next(): boolean {
    if (!this.#join(this.#owed > 0 ? 1 : HEADER_BYTES)) return false;
    if (this.#owed > 0) {
      this.type = CONTINUED;
      this.length = this.#owed;
    } else {
      this.type = this.bytes[this.start] as number;
      this.length = lengthAt(this.bytes, this.start);
      if (this.length < HEADER_BYTES) throw new WireError(SQLSTATE.protocolViolation, 'invalid message length');
    }
    this.end = Math.min(this.start + this.length, this.bytes.length);
    return true;
  }

  /** Brings the message, or at least its first `size` bytes, into the range. False until they have arrived. */
  gather(size = this.length): boolean {
    if (!this.#join(Math.min(size, this.length))) return false;
    this.end = Math.min(this.start + this.length, this.bytes.length);
    return true;
  }

  consume(): void {
    this.#owed = this.length - (this.end - this.start);
    this.start = this.end;
  }

  /** Remembers the start of the current message, and keeps all input from there on. */
  mark(): void {
    this.#history = this.#queue.length === 0 ? [this.bytes] : [this.bytes, ...this.#queue];
    this.#historyStart = this.start;
    this.#historyBytes = this.buffered;
  }

  unmark(): void {
    this.#history = undefined;
  }

  /** Goes back to the mark, if there is one, and drops it. */
  rewind(): void {
    if (!this.#history) return;
    [this.bytes = EMPTY, ...this.#queue] = this.#history;
    this.start = this.#historyStart;
    this.#queued = this.#historyBytes - (this.bytes.length - this.start);
    this.#owed = 0;
    this.#history = undefined;
  }

  #join(size: number): boolean {
    const atHand = this.bytes.length - this.start;
    if (atHand >= size) return true;
    if (atHand === 0) {
      this.bytes = EMPTY;
      this.start = 0;
    }
    if (atHand + this.#queued < size) return false;
    let count = 0;
    let total = atHand;
    while (total < size) total += (this.#queue[count++] as Buffer).length;
    const parts = this.#queue.splice(0, count);
    if (atHand > 0) parts.unshift(this.bytes.subarray(this.start));
    this.bytes = parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts, total);
    this.start = 0;
    this.#queued -= total - atHand;
    return true;
  }
}

/** The size of the message whose header starts at `at`, with its type byte. */
export function lengthAt(bytes: Buffer, at: number): number {
  const high = ((bytes[at + 1] as number) << 24) | ((bytes[at + 2] as number) << 16);
  return (high | ((bytes[at + 3] as number) << 8) | (bytes[at + 4] as number)) + 1;
}
